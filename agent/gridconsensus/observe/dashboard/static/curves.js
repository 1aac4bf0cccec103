// The charts: which curves each holds, and when they are drawn again.

import { Chart, MOST_IN_LEGEND } from "./chart.js";
import { byId, html, setText } from "./dom.js";
import { figure, scale, site, timeOfDay } from "./format.js";
import { stack } from "./stack.js";
import { Timeline } from "./timeline.js";

export const PALETTE = ["#2f6fdb", "#e8820c", "#1f9e89", "#c2457d", "#7a58c9", "#8a6a3b", "#35a6d8", "#8a9a1b"];
const [BLUE, ORANGE, GREEN, PINK, VIOLET] = PALETTE;
const INK = "#1c2733";
const MOST_IN_COLOUR = 40; // more curves than this read better as one translucent sheaf
const MOST_MARKS_LISTED = 8;
const MOST_TARIFFS = 2;
const LEAST_SHARE_OF_A_DAY = 1 / 24; // less is a sliver on its axis
const PATIENCE_H = 1 / 60;
const ofSize = (share) => () => share * scale.sizeMw;
const SHOWN = {
  seconds: ["price", "mismatch", "outputs", "balance", "cost", "losses"],
  hours: ["dispatch", "energy", "price", "curtailed", "cost", "mismatch"],
};
const CHARTS = [
  { id: "dispatch", title: "Dispatch, stacked", quantity: "W", leastRange: ofSize(0.005) },
  { id: "energy", title: "Stored energy", quantity: "Wh", leastRange: ofSize(0.005), fromZero: true },
  { id: "curtailed", title: "Sun and wind", quantity: "W", leastRange: ofSize(0.05), fromZero: true },
  { id: "price", title: "Price λ at each bus", unit: "per MWh", leastRange: () => 0.01 },
  { id: "mismatch", title: "Mismatch", quantity: "W", leastRange: ofSize(0.001) },
  { id: "outputs", title: "Unit outputs", quantity: "W", leastRange: ofSize(0.005) },
  { id: "balance", title: "Balance", quantity: "W", leastRange: ofSize(0.005) },
  { id: "cost", title: "Cost", unit: "per h", leastRange: ofSize(0.0005) },
  { id: "losses", title: "Losses", quantity: "W", leastRange: ofSize(0.0005) },
];

export class Curves {
  timeline = new Timeline();
  #charts = Object.fromEntries(CHARTS.map((chart) => [chart.id, new Chart(chart, (span) => this.#pause(span))]));
  #window = byId("window");
  #unpaused = "activity";
  #isChosen = false;
  #span = null;
  #day = null;
  #inHours = false;
  #hasStores = false;
  #shown = [];
  #drawn = "";
  #listed = "";

  constructor() {
    this.#window.onchange = () => (this.#isChosen = true);
    byId("charts").ondblclick = () => (this.#window.value = this.#unpaused);
    const { mismatch, balance, cost, losses, curtailed } = this.#charts;
    const total = (label, key, colour, dash) => ({ label, colour, dash, read: (sample) => sample[key] });
    mismatch.setCurves([total("mismatch", "mismatch", PINK)]);
    losses.setCurves([total("losses", "losses", VIOLET)]);
    curtailed.setCurves([
      total("available", "available", GREEN),
      { ...total("curtailed", "curtailed", ORANGE), fill: `${ORANGE}66` },
    ]);
    cost.setCurves([total("agents", "cost", BLUE), total("central optimum", "optimum", INK, [5, 4])]);
    balance.setCurves([
      total("demand", "demand", ORANGE),
      total("generation", "generation", GREEN),
      {
        label: "demand + losses",
        colour: INK,
        dash: [5, 4],
        width: 1,
        read: (sample) => sample.demand + sample.losses,
      },
    ]);
  }

  // `day` is null without a profile.
  follow(day) {
    if (Boolean(day) !== Boolean(this.#day)) [this.#isChosen, this.#window.value] = [false, "activity"];
    this.#window.querySelector("[value=day]").hidden = !day;
    byId("pace").hidden = day?.speed !== 1;
    this.#day = day;
  }

  name({ buses, units, stores, tariffs, nodal }, topology, selectedBus) {
    this.#charts.price.title = nodal ? "Nodal price at each bus" : "Price λ at each bus";
    const ownUnits = topology.units.filter((unit) => unit.bus === selectedBus).map((unit) => unit.id);
    const tariffCurves = (this.#day ? tariffs.slice(0, MOST_TARIFFS) : []).map((unit, number) => ({
      label: tariffs.length > 1 ? `tariff of ${unit}` : "tariff",
      colour: INK,
      dash: [5 - 2 * number, 4],
      selected: true,
      read: (sample) => sample.c1?.[units.indexOf(unit)],
    }));
    this.#charts.price.setCurves(
      [...family("bus", buses, "prices", [selectedBus]), ...tariffCurves],
      counted(buses, topology.buses, "buses"),
    );
    this.#charts.outputs.setCurves(family("unit", units, "outputs", ownUnits), counted(units, topology.units, "units"));
    const colourOf = (unit) => PALETTE[Math.max(units.indexOf(unit), 0) % PALETTE.length];
    const demand = { label: "demand", colour: INK, read: (sample) => sample.demand };
    this.#charts.dispatch.setCurves([...stack(units, colourOf), demand], counted(units, topology.units, "units"));
    this.#charts.energy.setCurves(
      family("unit", stores, "energies", []).map((curve, n) => ({ ...curve, colour: colourOf(stores[n]), ramps: true })),
      `${stores.length} units`,
    );
    this.#hasStores = stores.length > 0;
    this.#drawn = "";
  }

  draw(allMarks) {
    const { timeline } = this;
    byId("charts").classList.toggle("empty", !timeline.samples.length);
    if (!this.#span && this.#window.value === "paused") this.#window.value = this.#unpaused; // nothing to stand on
    if (this.#day && !this.#isChosen && this.#window.value !== "paused") this.#window.value = this.#windowOfADay();
    const mode = this.#window.value;
    if (mode !== "paused") [this.#unpaused, this.#inHours] = [mode, mode === "day"];
    this.#arrange();
    setText(byId("axis-hint"), `time ${this.#inHours ? "in hours" : site.inRealTime ? "of day" : "in seconds"}; drag to zoom`);
    if (mode === "day") this.#span = timeline.day(this.#day);
    else if (mode === "activity") this.#span = timeline.activity();
    else if (mode === "all") this.#span = timeline.all();
    else if (mode !== "paused") this.#span = [timeline.now - Number(mode), timeline.now];
    const { times, samples } = timeline.within(this.#span, this.#inHours);
    const marks = allMarks
      .map((mark) => (this.#inHours ? { ...mark, t: mark.seconds / 3600 } : mark))
      .filter(({ t }) => t >= this.#span[0] && t <= this.#span[1]);
    const picture = [this.#shown, this.#span, times.length, times.at(-1), marks.length].join();
    if (picture === this.#drawn) return;
    this.#drawn = picture;
    for (const chart of this.#shown) this.#charts[chart].draw(times, samples, this.#span, marks, this.#inHours);
    this.#list(marks.slice(-MOST_MARKS_LISTED));
  }

  #windowOfADay() {
    const { samples, hour } = this.timeline;
    const hoursSeen = hour - (samples.find((sample) => sample.hour !== undefined)?.hour ?? hour);
    const hoursSoon = (hoursSeen || 0) + this.#day.speed * PATIENCE_H;
    return hoursSoon < LEAST_SHARE_OF_A_DAY * this.#day.hours ? "all" : "day";
  }

  #arrange() {
    const wanted = SHOWN[this.#inHours ? "hours" : "seconds"];
    const shown = wanted.map((id) => (id === "energy" && !this.#hasStores ? "losses" : id));
    if (shown.join() === this.#shown.join()) return;
    this.#shown = shown;
    byId("charts").replaceChildren(...shown.map((id) => this.#charts[id].element));
  }

  #list(marks) {
    if (JSON.stringify(marks) === this.#listed) return;
    this.#listed = JSON.stringify(marks);
    const when = (seconds) => html("time", {}, this.#day ? timeOfDay(seconds / 3600) : `${figure(seconds)} s`);
    byId("marks").replaceChildren(
      ...marks.map(({ number, seconds, label }) => html("li", {}, html("b", {}, String(number)), when(seconds), label)),
    );
  }

  #pause(span) {
    this.#span = span;
    this.#window.value = "paused";
  }
}

function family(noun, ids, key, selectedIds) {
  const crowded = ids.length > MOST_IN_LEGEND;
  return ids.map((id, index) => {
    const selected = selectedIds.includes(id);
    const ownColour = ids.length > MOST_IN_COLOUR ? `${BLUE}59` : PALETTE[index % PALETTE.length];
    const colour = selected && crowded ? INK : ownColour;
    const width = selected ? 2.5 : crowded ? 1 : 1.5;
    const shortLabel = index && !crowded ? id : undefined;
    return { label: `${noun} ${id}`, shortLabel, selected, colour, width, read: (sample) => sample[key][index] };
  });
}

function counted(drawn, all, noun) {
  return drawn.length < all.length ? `${drawn.length} of ${all.length} ${noun}` : `${all.length} ${noun}`;
}
