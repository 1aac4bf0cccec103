// The grid as a graph of buses, lines and the communication links in use.

import { BusSymbol } from "./bus-symbol.js";
import { Camera } from "./camera.js";
import { priceRange, showLegends } from "./colours.js";
import { byId, svg } from "./dom.js";
import { LineSymbol } from "./line-symbol.js";

// Pixels in a typical line, from which there is room for ids, for outputs, and for every figure.
const SPACING_FOR = { ids: 32, outputs: 48, all: 120 };

export class Graph {
  #root = byId("graph");
  #layers = { bypasses: svg("g"), lines: svg("g"), buses: svg("g"), labels: svg("g", { class: "labels" }) };
  #camera = new Camera(byId("canvas"), () => this.#place());
  #symbols = new Map();
  #lines = new Map();
  #latest = null;

  constructor(onSelect) {
    this.#root.append(...Object.values(this.#layers));
    this.#root.addEventListener("click", ({ target }) => {
      const { bus, line } = target.closest("[data-bus], [data-line]")?.dataset ?? {};
      if (!this.#camera.dragged) onSelect(bus ? { bus } : line ? { line } : null);
    });
    byId("zoom-in").onclick = () => this.#camera.zoomBy(1.5);
    byId("zoom-out").onclick = () => this.#camera.zoomBy(1 / 1.5);
    byId("zoom-fit").onclick = () => this.#camera.fit();
  }

  build({ buses, units, lines }) {
    this.#latest = null;
    this.#symbols = new Map(
      buses.map((bus) => [
        bus.id,
        new BusSymbol(
          bus,
          units.filter((u) => u.bus === bus.id),
        ),
      ]),
    );
    this.#lines = new Map(lines.map((key) => [key, new LineSymbol(key)]));
    const symbols = [...this.#symbols.values()].sort((a, b) => a.units.length - b.units.length);
    this.#layers.buses.replaceChildren(...symbols.map((symbol) => symbol.element));
    this.#layers.labels.replaceChildren(...[...symbols, ...this.#lines.values()].map((symbol) => symbol.label));
    this.#layers.lines.replaceChildren(...[...this.#lines.values()].map((line) => line.element));
    this.#camera.frame(buses.map((bus) => bus.at));
  }

  update(live) {
    this.#latest = live;
    const [prices, roomy] = [priceRange(live.buses), this.#camera.spacing >= SPACING_FOR.all];
    showLegends(prices);
    const [links, cut, closed] = [live.links, live.cut, live.closed].map((keys) => new Set(keys));
    for (const symbol of this.#symbols.values()) symbol.update(live, prices, roomy);
    for (const [key, line] of this.#lines) {
      const state = !closed.has(key) ? "open" : cut.has(key) ? "cut" : links.has(key) ? "linked" : "idle";
      line.update(state, live.flows[key], roomy);
    }
    const bypasses = live.links.filter((key) => !closed.has(key));
    this.#layers.bypasses.replaceChildren(
      ...bypasses.map((key) => svg("path", { class: "bypass", d: this.#arc(key) })),
    );
  }

  highlight(selection) {
    for (const [id, { element }] of this.#symbols) element.classList.toggle("selected", id === selection?.bus);
    for (const [key, { element }] of this.#lines) element.classList.toggle("selected", key === selection?.line);
    // On a phone, the inspector opens over the bottom of the screen.
    if (getComputedStyle(byId("inspector")).position === "fixed")
      this.#root.querySelector(".selected")?.scrollIntoView({ block: "nearest" });
  }

  visit(bus) {
    const isLegible = this.#camera.spacing >= SPACING_FOR.ids;
    this.#camera.visit(this.#symbols.get(bus).bus.at, isLegible ? 0 : SPACING_FOR.all + 1);
  }

  #place() {
    const spacing = this.#camera.spacing;
    const radius = Math.min(Math.max(0.27 * spacing, 3), 9 + spacing / 25, 17);
    this.#root.classList.toggle("no-ids", spacing < SPACING_FOR.ids);
    this.#root.classList.toggle("no-labels", spacing < SPACING_FOR.outputs);
    for (const symbol of this.#symbols.values()) symbol.place(this.#camera.toPixels(symbol.bus.at), radius);
    for (const [key, line] of this.#lines) line.place(...this.#ends(key));
    if (this.#latest) this.update(this.#latest);
  }

  #ends(key) {
    return key.split(" ").map((id) => this.#camera.toPixels(this.#symbols.get(id).bus.at));
  }

  // Bent, since the straight way often leads through the dead bus.
  #arc(key) {
    const [[x1, y1], [x2, y2]] = this.#ends(key);
    return `M${x1} ${y1}Q${(x1 + x2) / 2 + (y2 - y1) / 7} ${(y1 + y2) / 2 - (x2 - x1) / 7} ${x2} ${y2}`;
  }
}
