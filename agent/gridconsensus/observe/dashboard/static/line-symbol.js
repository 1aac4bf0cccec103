// One line on the graph: a band in the colour of its loading, and along it a thread for the link between its agents.

import { isOverloaded, loadingColour } from "./colours.js";
import { setAttributes, setText, svg } from "./dom.js";
import { figure, power, powerFigure } from "./format.js";

export class LineSymbol {
  constructor(key) {
    this.key = key;
    this.tooltip = svg("title");
    this.paths = ["reach", "casing", "band", "wire"].map((part) => svg("path", { class: part }));
    this.element = svg("g", { class: "line", "data-line": key }, this.tooltip, ...this.paths);
    this.label = svg("text", { class: "label loading", dy: 4 });
  }

  place(from, to) {
    for (const path of this.paths) path.setAttribute("d", `M${from}L${to}`);
    setAttributes(this.label, { x: ((from[0] + to[0]) / 2).toFixed(1), y: ((from[1] + to[1]) / 2).toFixed(1) });
  }

  update(state, flow, roomy) {
    const loading = flow?.rating ? flow.mva / flow.rating : null;
    const binds = Boolean(flow?.price);
    setAttributes(this.element, { "data-state": state, "data-binding": binds });
    setAttributes(this.paths[2], { stroke: loading === null ? "none" : loadingColour(loading) });
    const share = loading !== null && (roomy || isOverloaded(loading)) ? `${figure(100 * loading, 0)}%` : "";
    setText(this.label, [share, binds && `μ ${figure(flow.price)}`].filter(Boolean).join(" · "));
    this.label.classList.toggle("binding", binds);
    const shadow = binds ? `shadow price ${figure(flow.price)} per MVA and h` : "";
    const lines = [`Line ${this.key.replace(" ", "–")}`, flow && flowText(flow), shadow];
    setText(this.tooltip, lines.filter(Boolean).join("\n"));
  }
}

export function flowText({ mva, rating }) {
  return rating ? `${powerFigure(mva)} of ${power(rating, 1, "VA")}` : `${power(mva, 1, "VA")}, not rated`;
}
