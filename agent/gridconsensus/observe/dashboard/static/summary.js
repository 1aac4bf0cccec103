// The header, the tiles of figures and the warnings.

import { byId, html, setText } from "./dom.js";
import { figure, money, power, powerFigure, powerUnit, timeOfDay } from "./format.js";

const STATUS_WORDS = {
  converged: "Converged",
  infeasible: "Infeasible",
  "not-converged": "Not converged",
  "at-rest": "At rest",
  "off-balance": "Off balance",
  moving: "Converging",
};

// Each is an id, a heading, a unit (null for that of power), and the figure with a remark below it.
const TILES = [
  ["price", "Price λ", "per MWh", (t) => [figure(t.price, 3), priceRemark(t)]],
  ["mismatch", "Mismatch", null, (t) => [powerFigure(t.mismatch, 3), t.frequency === null ? "made up by the tie" : `frequency ${figure(t.frequency, 3)} Hz`]],
  ["demand", "Demand", null, (t) => [powerFigure(t.demand), `losses ${power(t.losses, 2)}`]],
  ["generation", "Generation", null, (t) => [powerFigure(t.generation), `${t.unitsRunning} of ${t.units} units running`]],
  ["cost", "Cost", "per h", (t) => [money(t.cost, smallCost(t)), againstOptimum(t)]],
  ["agents", "Agents", "online", (t) => [`${t.online} of ${t.buses}`, t.algorithm]],
];

const tiles = TILES.map(([id, heading, unit, read]) => {
  const value = html("strong", { id: `${id}-value` }, "–");
  const remark = html("dd", { id: `${id}-remark`, class: "remark" });
  const suffix = html("span", { id: `${id}-unit` });
  byId("tiles").append(html("div", { class: "card" }, html("dt", {}, heading), html("dd", {}, value, suffix), remark));
  return { value, suffix, unit, remark, read };
});

export function showSummary({ session, totals, day, hour }) {
  byId("clock").hidden = !day || Boolean(session.outage);
  if (day) setText(byId("clock"), day.end !== null && hour >= day.end ? "Profile ended" : timeOfDay(hour));
  setText(byId("subject"), session.grid ? `grid “${session.grid}”` : "");
  setText(byId("outage"), session.outage ?? "");
  byId("outage").hidden = !session.outage;
  byId("read-only").hidden = !session.readOnly;
  document.body.classList.toggle("site", Boolean(session.site));
  document.body.classList.toggle("stale", Boolean(session.outage));
  document.body.classList.toggle("commanding", !session.readOnly && !session.outage);
  const live = totals && !session.outage;
  const rounds =
    live && totals.status === "converged" ? ` in ${totals.rounds} round${totals.rounds === 1 ? "" : "s"}` : "";
  setText(byId("status"), live ? STATUS_WORDS[totals.status] + rounds : "Not live");
  byId("status").dataset.status = live ? totals.status : "";
  for (const { value, suffix, unit, remark, read } of totals ? tiles : []) {
    const [number, words] = read(totals);
    setText(value, number);
    setText(suffix, unit ?? powerUnit());
    setText(remark, words);
  }
}

export function showAlerts(alerts) {
  const items = alerts.map(({ level, text }) => html("li", { class: level }, text));
  setText(byId("alert-count"), alerts.length ? String(alerts.length) : "");
  byId("alerts").replaceChildren(...(items.length ? items : [html("li", { class: "none" }, "None.")]));
}

// λ is one for all buses, so it would hide what a binding limit does.
function priceRemark({ nodal, spread }) {
  return nodal ? `nodal ${figure(nodal[0])} to ${figure(nodal[1])}` : `spread ${figure(spread, 3)}`;
}

// Where the sun carries the load, the cost is next to nothing and its digits are rounding.
const smallCost = ({ price, demand }) => Math.abs(price * demand) / 10;

function againstOptimum(totals) {
  const { cost, optimum, feasible } = totals;
  if (feasible === null) return "solving for the optimum";
  if (optimum === null) return feasible ? "no optimum was found" : "no feasible dispatch";
  const gap = optimum ? ` (${figure((100 * (cost - optimum)) / Math.abs(optimum), 3, true)}%)` : "";
  return `optimum ${money(optimum, smallCost(totals))}${gap}`;
}
