// The colours of nodal prices and of lines' loadings, and their legends.

import { byId, setText } from "./dom.js";
import { figure } from "./format.js";

const NO_PRICE = "#d5dbe1";
const LEAST_PRICE_RANGE = 0.1; // of the price, so that losses alone give only a tint
const PRICES = [
  [0, [222, 240, 170]],
  [0.5, [94, 201, 190]],
  [1, [150, 130, 240]],
];
const LOADINGS = [
  [0, [222, 232, 240]],
  [0.5, [178, 208, 228]],
  [0.8, [248, 214, 100]],
  [1, [240, 134, 40]],
];
const OVERLOADED = "#e0312f";
const LIMIT_TOLERANCE = 1e-3;

// The prices at the two ends of the colour scale.
export function priceRange(buses) {
  const prices = Object.values(buses).flatMap(({ nodal }) => nodal ?? []);
  if (!prices.length) return null;
  const [low, high] = [Math.min, Math.max].map((extreme) => prices.reduce((a, b) => extreme(a, b)));
  const middle = (low + high) / 2;
  const half = Math.max(high - low, LEAST_PRICE_RANGE * Math.abs(middle), 0.02) / 2;
  return [middle - half, middle + half];
}

export function priceColour(price, range) {
  if (price === null || price === undefined) return NO_PRICE;
  return blend(PRICES, (price - range[0]) / (range[1] - range[0]));
}

export const isOverloaded = (loading) => loading > 1 + LIMIT_TOLERANCE;
export const loadingColour = (loading) => (isOverloaded(loading) ? OVERLOADED : blend(LOADINGS, loading));

export function showLegends(range) {
  setText(byId("least-price"), figure(range?.[0]));
  setText(byId("most-price"), figure(range?.[1]));
}

function blend(stops, share) {
  const at = Math.min(Math.max(share, 0), 1);
  const next = stops.findIndex(([place], index) => index && place >= at);
  const [[start, from], [end, to]] = stops.slice(next - 1);
  return `rgb(${from.map((c, i) => Math.round(c + ((to[i] - c) * (at - start)) / (end - start))).join(" ")})`;
}

const gradient = (stops) => stops.map(([place, colour]) => `rgb(${colour.join(" ")}) ${100 * place}%`).join();
byId("price-scale").style.background = `linear-gradient(90deg, ${gradient(PRICES)})`;
byId("loading-scale").style.background = `linear-gradient(90deg, ${gradient(LOADINGS)})`;
byId("overloaded").style.background = OVERLOADED;
