// Overrides: those in force, and the forms that make one.

import { byId, html } from "./dom.js";
import { readNumber } from "./entry.js";
import { send } from "./server.js";

const ENDS = [["until cleared", ""], ["for 15 min", 900], ["for 1 h", 3600], ["for 8 h", 28800], ["for 24 h", 86400]];

export function showOverrides(overrides) {
  const items = overrides.map(({ text, until, clear }) => {
    const button = html("button", { class: "command", "aria-label": `Clear ${text}` }, "Clear");
    button.onclick = () => send(clear);
    return html("li", {}, html("span", {}, until ? `${text}, until ${until}` : text), button);
  });
  byId("overrides").replaceChildren(...items);
  byId("override-list").hidden = !items.length;
}

// `ended` adds the chosen end to an event.
export function endChoice() {
  const options = ENDS.map(([label, seconds]) => html("option", { value: seconds }, label));
  const select = html("select", { class: "command", "aria-label": "How long an override lasts" }, ...options);
  return { select, ended: (event) => (select.value ? { ...event, for_s: Number(select.value) } : event) };
}

export function priceForm(eventFor) {
  const input = html("input", { required: "", autocomplete: "off", "aria-label": "New price per MWh" });
  const form = html("form", { class: "command" }, input, html("button", {}, "Set"));
  input.oninput = () => input.setCustomValidity("");
  form.onsubmit = (event) => {
    event.preventDefault();
    try {
      send(eventFor(readNumber(input.value)));
    } catch (error) {
      input.setCustomValidity(error.message);
      input.reportValidity();
    }
  };
  return form;
}
