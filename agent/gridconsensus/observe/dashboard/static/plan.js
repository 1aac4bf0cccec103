// The plan ahead of the present: four charts on one axis of hours, with starts and deadlines marked.

import { Chart, legendEntry } from "./chart.js";
import { PALETTE } from "./curves.js";
import { byId, html, setText } from "./dom.js";
import { scale, site, timeOfDay } from "./format.js";
import { stack } from "./stack.js";

const [INK, SHED] = ["#1c2733", "#c22f2f"];
const FIRST_DATE_S = 1e8; // a later time is Unix time: shown on a site's clock, or else on that of whoever looks
const ofSize = () => 0.05 * scale.sizeMw;
const CHARTS = [
  { id: "plan-dispatch", title: "Units, stacked", quantity: "W", leastRange: ofSize },
  { id: "plan-energy", title: "Stored energy", quantity: "Wh", leastRange: ofSize, fromZero: true },
  { id: "plan-tariff", title: "Tariff", unit: "per MWh", leastRange: () => 1 },
  { id: "plan-sun", title: "Sun and wind", quantity: "W", leastRange: ofSize, fromZero: true },
];
const charts = CHARTS.map((chart) => new Chart(chart, () => {}));
byId("plan-charts").append(...charts.map((chart) => chart.element));

// `known` are the units of the other charts, whose colours these share.
export function showPlan(plan, known) {
  byId("plan").hidden = byId("to-plan").hidden = !plan;
  if (!plan) return;
  const { times, units } = plan;
  const ownMidnight = times[0] > FIRST_DATE_S ? new Date(1000 * times[0]).setHours(0, 0, 0, 0) / 1000 : 0;
  const midnight = site.zone ? site.midnight : ownMidnight;
  const hours = times.map((seconds) => (seconds - midnight) / 3600);
  const marks = plan.marks.map(({ seconds, label }, n) => ({ t: (seconds - midnight) / 3600, number: n + 1, label }));
  const areas = [...units.map(({ unit, p_mw }) => [unit, p_mw]), ...(plan.shed?.some(Boolean) ? [["shed load", plan.shed]] : [])];
  // A value holds until the next time, so the last is given twice.
  const samples = hours.map((_, end) => {
    const at = Math.min(end, hours.length - 2);
    return { at, end, outputs: areas.map(([, mw]) => mw[at]) };
  });
  const colourOf = (unit) => (unit === "shed load" ? SHED : PALETTE[Math.max(known.indexOf(unit), 0) % PALETTE.length]);
  const curves = (key, name, style = {}) =>
    units
      .filter((each) => each[key] && (key !== "p_mw" || each.available_mw))
      .map((each) => ({ label: `${each.unit}${name}`, colour: colourOf(each.unit), read: ({ at }) => each[key][at], ...style }));
  const energies = units
    .filter((each) => each.energy_mwh)
    .map(({ unit, stored_mwh, energy_mwh }) => {
      const read = ({ end }) => (end ? energy_mwh[end - 1] : stored_mwh);
      return { label: unit, colour: colourOf(unit), ramps: true, read };
    });
  const demand = { label: "demand", colour: INK, read: ({ at }) => plan.demand?.[at] };
  const key = areas.map(([label]) => ({ label, colour: colourOf(label), fill: true }));
  byId("plan-key").replaceChildren(...[...key, demand].map(legendEntry));
  const dashed = { dash: [5, 4] };
  [
    [...stack(areas.map(([name]) => name), colourOf), demand],
    energies,
    [...curves("c1", " buys"), ...curves("sell_price", " sells", dashed)],
    [...curves("available_mw", " available", dashed), ...curves("p_mw", " used")],
  ].forEach((shown, number) => {
    charts[number].element.hidden = !shown.length;
    charts[number].setCurves(shown, `${shown.length} curves`);
    charts[number].draw(hours, samples, [hours[0], hours.at(-1)], marks, true);
  });
  setText(byId("plan-maker"), `made by bus ${plan.bus} at ${timeOfDay(hours[0])}; time in hours`);
  byId("plan-marks").replaceChildren(
    ...marks.map(({ number, t, label }) => html("li", {}, html("b", {}, String(number)), html("time", {}, timeOfDay(t)), label)),
  );
}
