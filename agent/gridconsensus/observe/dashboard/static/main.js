// Keeps the latest of each section that the server sends, and has the parts of the page show it.

import { Curves } from "./curves.js";
import { byId, html } from "./dom.js";
import { busTitle, scale } from "./format.js";
import { Graph } from "./graph.js";
import { Inspector } from "./inspector.js";
import { follow, send } from "./server.js";
import { showAlerts, showSummary } from "./summary.js";

const REST_PER_PAINT = 3; // rest three times as long as painting took, so that a large grid leaves time for clicks

const state = { session: {}, marks: [], selection: null };
const changed = new Set(["selection"]);
const graph = new Graph(select);
const inspector = new Inspector(select);
const curves = new Curves();
let paintIsDue = false;
let restUntil = 0;

function select(selection) {
  state.selection = selection;
  changed.add("selection");
  paint();
}

function take({ reset, samples, now, hour, ...sections }) {
  Object.assign(state, sections, { hour });
  for (const name of Object.keys(sections)) changed.add(name);
  if (sections.scale && sections.scale.unitMw !== scale.unitMw) changed.add("unit");
  Object.assign(scale, sections.scale);
  curves.timeline.take({ reset, samples, now, hour }, state.curves?.capacity ?? Infinity);
  paintSoon();
}

function paintSoon() {
  if (paintIsDue) return;
  paintIsDue = true;
  setTimeout(() => requestAnimationFrame(paint), restUntil - performance.now());
}

function paint() {
  const began = performance.now();
  const { topology, live } = state;
  const any = (...names) => names.some((name) => changed.has(name));
  paintIsDue = false;
  showSummary(state);
  if (any("alerts")) showAlerts(state.alerts);
  if (any("topology")) rebuild(topology);
  if (any("topology", "selection", "unit")) {
    graph.highlight(state.selection);
    inspector.show(state.selection, topology);
    byId("finder").value = state.selection?.bus ?? "";
  }
  if (topology && any("topology", "curves", "selection", "unit"))
    curves.name(state.curves, topology, state.selection?.bus);
  if (topology && any("topology", "live", "selection", "unit")) {
    graph.update(live);
    inspector.update(live);
  }
  if (any("day")) curves.follow(state.day);
  curves.draw(state.marks);
  changed.clear();
  setTimeout(() => (restUntil = performance.now() + REST_PER_PAINT * Math.min(performance.now() - began, 300)));
}

function rebuild(topology) {
  const { bus, line } = state.selection ?? {};
  if (!topology.buses.some(({ id }) => id === bus) && !topology.lines.includes(line)) state.selection = null;
  graph.build(topology);
  const options = topology.buses.map((each) => html("option", { value: each.id }, busTitle(each)));
  byId("finder").replaceChildren(html("option", { value: "" }, "Find a bus"), ...options);
}

byId("finder").onchange = ({ target: { value: bus } }) => {
  select(bus ? { bus } : null);
  if (bus) graph.visit(bus);
};
for (const button of byId("load-controls").querySelectorAll("button")) {
  button.onclick = () => send({ do: "scale-load", factor: Number(button.dataset.factor), of: button.dataset.of });
}
follow(take, (outage) => {
  state.session = { ...state.session, outage };
  paintSoon();
});
