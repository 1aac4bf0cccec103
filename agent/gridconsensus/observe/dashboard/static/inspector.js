// The selected bus or line: its figures, and the events that it can be sent.

import { byId, html, setText } from "./dom.js";
import { busTitle, figure } from "./format.js";
import { send } from "./server.js";

export class Inspector {
  #refreshers = [];
  #live = null;
  #onSelect;

  constructor(onSelect) {
    this.#onSelect = onSelect;
  }

  // Built once for each selection: a button that is replaced between press and release gets no click.
  show(selection, topology) {
    this.#refreshers = [];
    let parts = [html("h2", {}, "Selection"), html("p", { class: "none" }, "Click a bus or a line on the graph.")];
    if (selection?.bus) parts = this.#busParts(selection.bus, topology);
    if (selection?.line) parts = this.#lineParts(selection.line);
    byId("inspector").replaceChildren(...parts);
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
      this.#button(({ buses: { [id]: bus } }) =>
        bus.state === "offline"
          ? ["Restore agent", { do: "start-agent", bus: id }]
          : ["Drop agent", { do: "stop-agent", bus: id }],
      ),
    );
    return [
      html("h2", {}, busTitle(buses.find((bus) => bus.id === id))),
      agent,
      ...units.filter((unit) => unit.bus === id).map((unit) => this.#unitRow(unit)),
      this.#row("Load", (live) => `${figure(live.buses[id].load)} MW`, loadForm(id)),
      this.#linesRow(id, lines),
    ];
  }

  #unitRow({ id, min, max }) {
    const describe = ({ units: { [id]: unit } }) =>
      unit.tripped
        ? "tripped"
        : unit.output === null
          ? "off, with its agent"
          : `${figure(unit.output, 1)} MW, optimum ${figure(unit.optimum, 1)}`;
    const trip = this.#button((live) =>
      live.units[id].tripped
        ? ["Restore unit", { do: "restore-unit", unit: id }]
        : ["Trip unit", { do: "trip-unit", unit: id }],
    );
    const row = this.#row(`Unit ${id}`, describe, trip);
    row.title = `Limits: ${figure(min, 1)} to ${figure(max, 1)} MW`;
    return row;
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
        "Link",
        (live) => (isCut(live) ? "cut" : live.links.includes(key) ? "in use" : "not in use"),
        this.#button((live) =>
          isCut(live) ? ["Heal link", { do: "heal-link", between }] : ["Cut link", { do: "cut-link", between }],
        ),
      ),
      this.#row(
        "Line",
        (live) => (isClosed(live) ? "closed" : "open"),
        this.#button((live) =>
          isClosed(live) ? ["Open line", { do: "open-line", between }] : ["Close line", { do: "close-line", between }],
        ),
      ),
    ];
  }

  #row(heading, describe, control) {
    const value = html("span", { class: "value" });
    this.#refreshers.push((live) => setText(value, describe(live)));
    return html("div", { class: "row" }, html("span", {}, heading), value, control);
  }

  // `choose` gives the label and the event that suit the present state.
  #button(choose) {
    const button = html("button", { class: "command" });
    button.onclick = () => send(choose(this.#live)[1]);
    this.#refreshers.push((live) => setText(button, choose(live)[0]));
    return button;
  }
}

function loadForm(bus) {
  const input = html("input", {
    type: "number",
    step: "any",
    required: "",
    placeholder: "MW",
    "aria-label": "New load in MW",
  });
  const form = html("form", { class: "command" }, input, html("button", {}, "Set"));
  form.onsubmit = (event) => {
    event.preventDefault();
    send({ do: "set-load", bus, load_mw: input.valueAsNumber });
  };
  return form;
}
