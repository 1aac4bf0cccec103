// One bus on the graph: its shape tells its role, its fill its nodal price, and its ring the loading of its units.

import { priceColour } from "./colours.js";
import { setAttributes, setText, svg } from "./dom.js";
import { busTitle, figure, power } from "./format.js";

const SHAPES = {
  generator: "M-10 0a10 10 0 1 0 20 0a10 10 0 1 0-20 0z",
  load: "M-6-9h12q3 0 3 3v12q0 3-3 3h-12q-3 0-3-3v-12q0-3 3-3z",
  junction: "M0-12 12 0 0 12-12 0z",
};

export class BusSymbol {
  constructor(bus, units) {
    this.bus = bus;
    this.units = units;
    this.body = svg("path", { class: "body" });
    this.ring = svg("circle", { class: "ring", r: 12.5, pathLength: 100, transform: "rotate(-90)" });
    this.tooltip = svg("title");
    const rings = units.length ? [svg("circle", { class: "track", r: 12.5 }), this.ring] : [];
    const idSize = Math.min(10, 26 / bus.id.length);
    const id = svg("text", { class: "id", "font-size": idSize }, bus.id.length <= 5 ? bus.id : "");
    const fault = svg("path", { class: "fault", d: "M12-19 19-7H5z" });
    this.symbol = svg("g", {}, svg("circle", { class: "halo", r: 17 }), ...rings, this.body, id, fault);
    this.lines = [0, 1, 2].map(() => svg("tspan", { x: 0, dy: 13 }));
    this.label = svg("text", { class: "label" }, ...this.lines);
    this.element = svg("g", { class: "bus", "data-bus": bus.id }, this.tooltip, this.symbol);
  }

  place([x, y], radius) {
    const scale = (radius / 10) * (this.units.length ? 1.1 : 0.9);
    setAttributes(this.element, { transform: `translate(${x.toFixed(1)} ${y.toFixed(1)})` });
    setAttributes(this.symbol, { transform: `scale(${scale.toFixed(2)})` });
    const below = y + scale * (this.units.length ? 14 : 10);
    setAttributes(this.label, { transform: `translate(${x.toFixed(1)} ${below.toFixed(1)})` });
  }

  update(live, prices, roomy) {
    const { state, load, nodal, faults = [], bound } = live.buses[this.bus.id];
    const role = this.units.length ? "generator" : load ? "load" : "junction";
    const output = this.units.reduce((sum, unit) => sum + (live.units[unit.id].output ?? 0), 0);
    const rating = this.units.reduce((sum, { id }) => sum + Math.max(live.units[id].max, -live.units[id].min), 0);
    const tripped = this.units.length > 0 && this.units.every((unit) => live.units[unit.id].output === null);
    setAttributes(this.element, { "data-state": state, "data-role": role, "data-tripped": tripped });
    setAttributes(this.element, { "data-faulty": faults.length > 0, "data-binding": Boolean(bound) });
    setAttributes(this.body, { d: SHAPES[role], fill: priceColour(nodal, prices) });
    setAttributes(this.ring, { "stroke-dasharray": `${Math.round((100 * Math.abs(output)) / (rating || 1))} 100` });

    const priceText =
      state === "online" ? `${figure(nodal)} per MWh` : state === "offline" ? "agent down" : "not heard";
    const outputText = !this.units.length ? "" : tripped ? "off" : power(output);
    const loadText = load ? `load ${power(load)}` : "";
    const name = this.bus.name || (this.bus.id.length > 5 ? this.bus.id : "");
    const shortName = name.length > 18 ? `${name.slice(0, 17)}…` : name;
    const texts = roomy ? [shortName, outputText || loadText, priceText] : [outputText];
    const shown = texts.filter(Boolean);
    this.lines.forEach((line, index) => setText(line, shown[index] ?? ""));
    setText(this.tooltip, [busTitle(this.bus), priceText, outputText, loadText, ...faults].filter(Boolean).join("\n"));
  }
}
