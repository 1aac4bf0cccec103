// The form in which a power is typed: how its text is read, and when its value is questioned.

import { html } from "./dom.js";
import { powerUnit, scale } from "./format.js";
import { send } from "./server.js";

const PREFIXES_MW = { "": 1e-6, k: 1e-3, m: 1, g: 1e3 };
const ODD_TIMES_GRID = 10;
const ODD_TIMES_PRESENT = 100;
const LARGEST_MW = 1e8;

// `eventFor` gets the power in MW, and `present` gives the one in force.
export function powerForm({ what, quantity, positive = false, present, eventFor }) {
  const unit = powerUnit(quantity);
  const input = html("input", { required: "", autocomplete: "off", "aria-label": `New ${what} in ${unit}` });
  const form = html("form", { class: "command" }, input, unit, html("button", {}, "Set"));
  const written = (mw) => `${(mw / scale.unitMw).toLocaleString("en-US", { maximumSignificantDigits: 6 })} ${unit}`;
  input.oninput = () => input.setCustomValidity("");
  form.onsubmit = (event) => {
    event.preventDefault();
    try {
      const mw = readPower(input.value, quantity);
      if (positive && mw <= 0) throw new RangeError(`A ${what} must be above 0 ${unit}.`);
      if (Math.abs(mw) > LARGEST_MW) throw new RangeError(`${written(mw)} is too large for a ${what}.`);
      const doubt = doubtOf(Math.abs(mw), Math.abs(present() ?? 0), written);
      if (!doubt || confirm(`Set the ${what} to ${written(mw)}? ${doubt}`)) send(eventFor(mw));
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      input.setCustomValidity(error.message);
      input.reportValidity();
    }
  };
  return form;
}

// In MW, from text such as "12.5", "12,5", "1,250.5" or "0.02 MW". A RangeError says what to type instead.
export function readPower(text, quantity) {
  const parts = new RegExp(`^([-+]?)([\\d.,]+)(e[-+]?\\d+)?(?:([kmg]?)(${quantity}))?$`, "i");
  const [, sign, digits, exponent = "", prefix, named] = parts.exec(text.replace("−", "-").replace(/\s/g, "")) ?? [];
  const value = digits ? Number(sign + withPoint(digits) + exponent) : NaN;
  if (Number.isNaN(value)) throw new RangeError(`Type a figure such as 12.5, or 12.5 ${powerUnit(quantity)}.`);
  return value * (named ? PREFIXES_MW[prefix.toLowerCase()] : scale.unitMw);
}

export function readNumber(text) {
  const [, sign, digits] = /^([-+]?)([\d.,]+)$/.exec(text.replace("−", "-").replace(/\s/g, "")) ?? [];
  const value = digits ? Number(sign + withPoint(digits)) : NaN;
  if (Number.isNaN(value)) throw new RangeError("Type a figure such as 280.5.");
  return value;
}

function withPoint(digits) {
  if (/^[1-9]\d{0,2},\d{3}$/.test(digits))
    throw new RangeError(`Type ${digits.replace(",", "")} or ${digits.replace(",", ".")}: this comma could mean either.`);
  if (/^\d{1,3}(,\d{3})+(\.\d*)?$/.test(digits) && !digits.startsWith("0")) return digits.replaceAll(",", "");
  if (/^\d{1,3}(\.\d{3})+,\d*$/.test(digits)) return digits.replaceAll(".", "").replace(",", ".");
  return digits.replace(",", ".");
}

// A slip of the unit is a factor of a thousand.
function doubtOf(mw, presentMw, written) {
  if (mw > ODD_TIMES_GRID * Math.max(scale.sizeMw, presentMw)) return `The grid's demand was ${written(scale.sizeMw)}.`;
  const isFar = mw > 0 && mw < Math.min(presentMw, scale.sizeMw) / ODD_TIMES_PRESENT;
  return isFar ? `It is ${written(presentMw)} now.` : null;
}
