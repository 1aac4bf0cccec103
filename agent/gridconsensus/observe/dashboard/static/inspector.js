// The selected bus or line: its figures, and the events that it can be sent.

import { byId, html, setText } from "./dom.js";
import { powerForm } from "./entry.js";
import { busTitle, figure, money, power, powerFigure } from "./format.js";
import { flowText } from "./line-symbol.js";
import { endChoice, priceForm } from "./overrides.js";
import { send } from "./server.js";

export class Inspector {
  #refreshers = [];
  #live = null;
  #end = null;
  #onSelect;

  constructor(onSelect) {
    this.#onSelect = onSelect;
  }

  // Built once for each selection: a button that is replaced between press and release gets no click.
  show(selection, topology) {
    this.#refreshers = [];
    this.#end = endChoice();
    let parts = [html("h2", {}, "Selection"), html("p", { class: "none" }, "Click a bus or a line on the graph.")];
    if (selection?.bus) parts = this.#busParts(selection.bus, topology);
    if (selection?.line) parts = this.#lineParts(selection.line);
    const close = html("button", { id: "deselect", "aria-label": "Close" }, "×");
    close.onclick = () => this.#onSelect(null);
    byId("inspector").replaceChildren(...parts, selection ? close : "");
    byId("inspector").classList.toggle("open", Boolean(selection));
  }

  update(live) {
    this.#live = live;
    for (const refresh of this.#refreshers) refresh(live);
  }

  #busParts(id, { buses, units, lines }) {
    const agent = this.#row(
      "Agent",
      ({ buses: { [id]: bus } }) =>
        bus.state === "online"
          ? `λ ${figure(bus.price, 3)}, sees ${bus.sees}`
          : bus.state === "offline"
            ? "down"
            : "not heard",
      this.#plantButton(({ buses: { [id]: bus } }) =>
        bus.state === "offline"
          ? ["Restore agent", { do: "start-agent", bus: id }]
          : ["Drop agent", { do: "stop-agent", bus: id }],
      ),
    );
    const loadForm = powerForm({
      what: "load",
      quantity: "W",
      present: () => this.#live.buses[id].load,
      eventFor: (mw) => ({ do: "set-load", bus: id, load_mw: mw }),
    });
    loadForm.classList.add("of-plant");
    const own = units.filter((unit) => unit.bus === id);
    return [
      html("h2", {}, busTitle(buses.find((bus) => bus.id === id))),
      agent,
      this.#rowIfAny("Fault", (live) => live.buses[id].faults?.join("; ")),
      this.#rowIfAny("Price", ({ buses: { [id]: bus } }) => bus.state === "online" && `${figure(bus.nodal, 3)} per MWh`),
      this.#rowIfAny("Voltage", (live) => voltageText(live.buses[id])),
      ...own.flatMap((unit) => [this.#unitRow(unit), this.#reactiveRow(unit), this.#storeRow(unit)]),
      this.#row("Load", (live) => power(live.buses[id].load, 2), loadForm),
      this.#linesRow(id, lines),
      ...(own.length ? [this.#endRow(), ...own.map((unit) => this.#settings(unit))] : []),
    ];
  }

  #unitRow({ id }) {
    const describe = ({ units: { [id]: unit } }) =>
      unit.tripped
        ? "tripped"
        : unit.output === null
          ? unit.off ? "switched off" : "off, with its agent"
          : `${power(unit.output)}, optimum ${powerFigure(unit.optimum)}`;
    const trip = this.#button((live) =>
      live.units[id].tripped
        ? ["Restore unit", { do: "restore-unit", unit: id }]
        : ["Trip unit", this.#end.ended({ do: "trip-unit", unit: id })],
    );
    const row = this.#row(`Unit ${id}`, describe, trip);
    this.#refreshers.push(({ units: { [id]: unit } }) => {
      row.title = `Limits: ${powerFigure(unit.min)} to ${power(unit.max)}`;
    });
    return row;
  }

  #settings({ id }) {
    const eventFor = (key) => (value) => this.#end.ended({ do: "set-unit", unit: id, [key]: value });
    const limitRow = (heading, name, key) => {
      const present = () => this.#live.units[id][name];
      const form = powerForm({ what: `${heading.toLowerCase()} output`, quantity: "W", present, eventFor: eventFor(key) });
      return this.#row(heading, () => power(present()), form);
    };
    return html(
      "details",
      {},
      html("summary", {}, `Limits and price of unit ${id}`),
      limitRow("Most", "max", "p_max_mw"),
      limitRow("Least", "min", "p_min_mw"),
      this.#row("Price", (live) => `${figure(live.units[id].price)} per MWh`, priceForm(eventFor("c1"))),
    );
  }

  #endRow() {
    const row = this.#row("Override", () => "the next lasts", this.#end.select);
    row.classList.add("of-commands");
    return row;
  }

  #reactiveRow({ id }) {
    return this.#rowIfAny("Reactive", ({ units: { [id]: unit } }) => unit.reactive !== null && power(unit.reactive, 1, "var"));
  }

  #storeRow({ id, capacity }) {
    return this.#rowIfAny("Stored", (live) => capacity && `${powerFigure(live.units[id].energy)} of ${power(capacity, 1, "Wh")}`);
  }

  #linesRow(id, lines) {
    const chips = lines
      .filter((key) => key.split(" ").includes(id))
      .map((line) => {
        const chip = html(
          "button",
          { class: "chip" },
          line.split(" ").find((end) => end !== id),
        );
        chip.onclick = () => this.#onSelect({ line });
        return chip;
      });
    return html("div", { class: "row" }, html("span", {}, "Lines to"), html("span", { class: "chips" }, ...chips));
  }

  #lineParts(key) {
    const between = key.split(" ");
    const isCut = (live) => live.cut.includes(key);
    const isClosed = (live) => live.closed.includes(key);
    return [
      html("h2", {}, `Between buses ${between.join(" and ")}`),
      this.#row(
        "Flow",
        (live) => (live.flows[key] ? flowText(live.flows[key]) : "–"),
        powerForm({
          what: "rating",
          quantity: "VA",
          positive: true,
          present: () => this.#live.flows[key]?.rating,
          eventFor: (mva) => this.#end.ended({ do: "set-rating", between, rating_mva: mva }),
        }),
      ),
      this.#rowIfAny("Binds", ({ flows: { [key]: flow } }) => flow?.price && `μ ${figure(flow.price, 3)} per MVA and h`),
      this.#row(
        "Link",
        (live) => (isCut(live) ? "cut" : live.links.includes(key) ? "in use" : "not in use"),
        this.#plantButton((live) =>
          isCut(live) ? ["Heal link", { do: "heal-link", between }] : ["Cut link", { do: "cut-link", between }],
        ),
      ),
      this.#row(
        "Line",
        (live) => (isClosed(live) ? "closed" : "open"),
        this.#plantButton((live) =>
          isClosed(live) ? ["Open line", { do: "open-line", between }] : ["Close line", { do: "close-line", between }],
        ),
      ),
      this.#endRow(),
    ];
  }

  #row(heading, describe, control) {
    const value = html("span", { class: "value" });
    this.#refreshers.push((live) => setText(value, describe(live)));
    return html("div", { class: "row" }, html("span", {}, heading), value, control);
  }

  #rowIfAny(heading, describe) {
    const row = this.#row(heading, (live) => describe(live) || "", "");
    row.classList.add("remark");
    this.#refreshers.push((live) => (row.hidden = !describe(live)));
    return row;
  }

  #plantButton(choose) {
    const button = this.#button(choose);
    button.classList.add("of-plant");
    return button;
  }

  // `choose` gives the label and the event that suit the present state.
  #button(choose) {
    const button = html("button", { class: "command" });
    // The second click of a double click would find the opposite command there.
    button.onclick = ({ detail }) => detail > 1 || send(choose(this.#live)[1]);
    this.#refreshers.push((live) => setText(button, choose(live)[0]));
    return button;
  }
}

function voltageText({ voltage, bound }) {
  return [voltage && `${figure(voltage, 3)} p.u.`, bound && boundText(bound)].filter(Boolean).join(", ");
}

function boundText({ kind, price }) {
  return `at its ${kind === "v_max" ? "upper" : "lower"} bound, μ ${money(price)} per p.u. and h`;
}
