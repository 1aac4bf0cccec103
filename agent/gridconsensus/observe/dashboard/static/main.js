// Keeps the latest of each section that the server sends, and has the parts of the page show it.

import { Curves } from "./curves.js";
import { byId, html } from "./dom.js";
import { scale, site } from "./format.js";
import { Graph } from "./graph.js";
import { Inspector } from "./inspector.js";
import { showPlan } from "./plan.js";
import { showOverrides } from "./overrides.js";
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
  if (sections.session) Object.assign(site, { zone: null, inRealTime: false }, sections.session.site);
  curves.timeline.take({ reset, samples, now, hour });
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
  if (any("overrides")) showOverrides(state.overrides);
  if (any("topology")) rebuild(topology);
  if (any("topology", "selection", "unit")) {
    inspector.show(state.selection, topology);
    graph.highlight(state.selection);
  }
  if (any("day")) curves.follow(state.day);
  if (topology && any("topology", "curves", "day", "selection", "unit"))
    curves.name(state.curves, topology, state.selection?.bus);
  if (topology && any("topology", "live", "selection", "unit")) {
    graph.update(live);
    inspector.update(live);
  }
  if (any("plan", "curves", "unit", "session")) showPlan(state.plan, state.curves?.units ?? []);
  curves.draw(state.marks);
  changed.clear();
  setTimeout(() => (restUntil = performance.now() + REST_PER_PAINT * Math.min(performance.now() - began, 300)));
}

function rebuild(topology) {
  const { bus, line } = state.selection ?? {};
  if (!topology.buses.some(({ id }) => id === bus) && !topology.lines.includes(line)) state.selection = null;
  graph.build(topology);
  byId("bus-list").replaceChildren(...topology.buses.map((bus) => html("option", { value: bus.id }, bus.name ?? "")));
}

// While typing, only a whole id or name counts. On Enter, so does a part of one.
function find(isFinal) {
  const finder = byId("finder");
  const wanted = finder.value.trim().toLowerCase().replace(/^bus +/, "");
  const having = (test) => state.topology?.buses.find(({ id, name }) => test(id.toLowerCase(), (name ?? "").toLowerCase()));
  const whole = having((id) => id === wanted) ?? having((_, name) => name === wanted);
  const bus = wanted && (whole ?? (isFinal && having((id, name) => `${id} ${name}`.includes(wanted))));
  finder.setCustomValidity(isFinal && wanted && !bus ? "There is no such bus." : "");
  if (!bus) return isFinal && finder.reportValidity();
  select({ bus: bus.id });
  graph.visit(bus.id);
}

byId("finder").oninput = () => find(false);
byId("finder").onkeydown = ({ key }) => void (key === "Enter" && find(true));
byId("finder").onfocus = ({ target }) => target.select();
for (const button of byId("load-controls").querySelectorAll("button")) {
  button.onclick = () => send({ do: "scale-load", factor: Number(button.dataset.factor), of: button.dataset.of });
}
follow(take, (outage) => {
  state.session = { ...state.session, outage };
  paintSoon();
});
