// One uPlot chart of stepped curves, with events marked and a readout of the curve under the pointer.

import { html, setText } from "./dom.js";
import { figure, moment, powerUnit, scale, site, timeOfDay } from "./format.js";

export const MOST_IN_LEGEND = 6;
const FONT = "11px system-ui, sans-serif";
const decades = (from, to) => Array.from({ length: to - from }, (_, n) => [1, 2, 5].map((m) => +`${m}e${from + n}`)).flat();
const [SECONDS, HOURS] = [decades(-6, 9), [...decades(-6, 0), 1, 2, 3, 6, 12, 24]]; // between ticks
const CLOCK = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200];
const AXIS = { font: FONT, stroke: "#5d6b79", grid: { stroke: "#edf0f3", width: 1 }, ticks: { show: false }, gap: 3 };

export class Chart {
  #plot = null;
  #curves = [];
  #marks = [];
  #span = [0, 1];
  #samples = [];
  #inHours = false;
  #legend = html("span", { class: "legend" });
  #readout = html("span", { class: "readout" });
  #title = html("span");
  #unit = html("small");
  #area = html("div", { class: "plot" });

  // `leastRange` keeps rounding noise from filling the chart of a grid at rest.
  // A chart with a `quantity`, such as "W", is given mega of it and shows what suits the grid.
  constructor({ id, title, unit, quantity, leastRange, fromZero }, onZoom) {
    Object.assign(this, { title, unit, quantity, leastRange, fromZero, onZoom });
    const heading = html("h3", {}, this.#title, this.#unit);
    this.element = html(
      "figure",
      { id: `${id}-chart` },
      html("figcaption", {}, heading, this.#legend, this.#readout),
      this.#area,
    );
    new ResizeObserver(() => this.#plot?.setSize(this.#size())).observe(this.#area);
  }

  // Each curve has a label, a colour and `read`, which takes its value from a sample.
  // An area of a stack has a `fill`, and its `own` part of that value. One that `ramps` is not drawn in steps.
  setCurves(curves, remark) {
    const listed = curves.filter((curve) => !curve.unlisted);
    const named = listed.length > MOST_IN_LEGEND ? listed.filter((curve) => curve.selected).slice(0, 2) : listed;
    this.#curves = curves.toSorted((a, b) => Boolean(a.selected) - Boolean(b.selected)); // the selected ones on top
    this.#legend.replaceChildren(
      ...(listed.length > 1 ? named.map(legendEntry) : []),
      listed.length > MOST_IN_LEGEND ? (named.length ? `among ${remark}` : remark) : "",
    );
    this.#plot?.destroy();
    this.#plot = new uPlot(this.#options(), [[], ...curves.map(() => [])], this.#area);
  }

  draw(times, samples, span, marks, inHours) {
    [this.#samples, this.#span, this.#marks, this.#inHours] = [samples, span, marks, inHours];
    setText(this.#title, this.title);
    setText(this.#unit, this.unit ?? powerUnit(this.quantity));
    // A value holds up to the first sample that lacks it, and only there does the gap begin.
    const column = ({ read }) =>
      samples.map((sample, index) => this.#shown(read(sample) ?? (index ? read(samples[index - 1]) : null) ?? null));
    this.#plot?.setData([times, ...this.#curves.map(column)]);
  }

  #shown(value) {
    return value !== null && this.quantity ? value / scale.unitMw : value;
  }

  #size() {
    return { width: this.#area.clientWidth, height: this.#area.clientHeight };
  }

  #options() {
    const paths = uPlot.paths.stepped({ align: 1 });
    const byTheClock = () => site.inRealTime && !this.#inHours;
    const series = this.#curves.map(({ colour, width = 1.5, dash, fill, ramps }) => ({
      stroke: colour,
      width,
      dash,
      fill,
      paths: ramps ? uPlot.paths.linear() : paths,
      points: { show: false },
    }));
    return {
      ...this.#size(),
      padding: [14, 12, 0, 0],
      legend: { show: false },
      focus: { alpha: 1 },
      cursor: { y: false, points: { show: false }, focus: { prox: 1e4 }, drag: { x: true, y: false, setScale: false } },
      scales: {
        x: { time: false, range: () => this.#span },
        y: { range: (_, low, high) => this.#valueRange(low, high) },
      },
      axes: [
        {
          ...AXIS,
          size: 22,
          space: () => (byTheClock() ? 64 : 50),
          incrs: () => (this.#inHours ? HOURS : byTheClock() ? CLOCK : SECONDS),
          values: (...axis) => (byTheClock() ? clockLabels : tickLabels)(...axis),
        },
        { ...AXIS, size: 58, space: 26, values: tickLabels },
      ],
      series: [{}, ...series],
      hooks: {
        drawAxes: [(plot) => this.#drawMarks(plot)],
        setCursor: [(plot) => this.#showReadout(plot)],
        setSelect: [(plot) => this.#zoom(plot)],
      },
    };
  }

  #valueRange(low, high) {
    if (low === null) return [0, 1];
    if (this.fromZero) return [0, Math.max(1.05 * high, this.#shown(this.leastRange()))];
    const middle = (low + high) / 2;
    const half = Math.max(0.55 * (high - low), this.#shown(this.leastRange()) / 2, 0.002 * Math.abs(middle));
    return [middle - half, middle + half];
  }

  #drawMarks(plot) {
    const { ctx, bbox } = plot;
    const ratio = uPlot.pxRatio;
    let labelledAt = -Infinity;
    ctx.save();
    Object.assign(ctx, {
      strokeStyle: "#8794a1",
      fillStyle: "#5d6b79",
      lineWidth: ratio,
      textAlign: "center",
      textBaseline: "bottom",
    });
    ctx.font = `600 ${10 * ratio}px system-ui, sans-serif`;
    ctx.setLineDash([3 * ratio, 3 * ratio]);
    for (const { t, number } of this.#marks) {
      const x = Math.round(plot.valToPos(t, "x", true));
      ctx.stroke(new Path2D(`M${x} ${bbox.top}v${bbox.height}`));
      if (x - labelledAt < 14 * ratio) continue;
      ctx.fillText(number, x, bbox.top - ratio);
      labelledAt = x;
    }
    ctx.restore();
  }

  #showReadout(plot) {
    const { left, top } = plot.cursor;
    const time = plot.posToVal(left, "x");
    const index = left >= 0 && time <= plot.data[0].at(-1) ? plot.data[0].findLastIndex((t) => t <= time) : -1;
    const pointed = plot.posToVal(top, "y");
    const [nearest] = this.#curves
      .map(({ label, own }, number) => ({ label, own, value: plot.data[number + 1][index] ?? null }))
      .filter(({ own, value }) => value !== null && own?.(this.#samples[index]) !== 0)
      .sort((a, b) => Math.abs(a.value - pointed) - Math.abs(b.value - pointed));
    const value = nearest?.own ? this.#shown(nearest.own(this.#samples[index])) : nearest?.value;
    const when = this.#inHours ? timeOfDay(time) : moment(time);
    setText(this.#readout, nearest ? `${nearest.label}: ${figure(value, 3)} at ${when}` : "");
    this.#legend.hidden = Boolean(nearest);
  }

  #zoom(plot) {
    const { left, width } = plot.select;
    if (width > 4) this.onZoom([left, left + width].map((pixel) => plot.posToVal(pixel, "x")));
    plot.setSelect({ width: 0, height: 0 }, false);
  }
}

function tickLabels(_plot, ticks, _axis, _space, step) {
  const decimals = Math.min((String(Number(step.toFixed(8))).split(".")[1] ?? "").length, 6);
  return ticks.map((tick) => figure(tick, decimals));
}

function clockLabels(_plot, ticks, _axis, _space, step) {
  return ticks.map((tick) => moment(tick, step < 60));
}

export function legendEntry({ label, shortLabel = label, colour, dash, fill }) {
  const swatch = html("b");
  swatch.style.borderTop = `${fill ? 8 : 2}px ${dash ? "dashed" : "solid"} ${colour}`;
  return html("span", {}, swatch, shortLabel);
}
