// Numbers and names as the page writes them.

const formats = new Map();

export function figure(value, decimals = 2, signed = false) {
  if (value === null || value === undefined) return "–";
  const key = `${decimals}${signed}`;
  if (!formats.has(key)) {
    const signDisplay = signed ? "exceptZero" : "negative";
    const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
    formats.set(key, new Intl.NumberFormat("en-US", { ...digits, signDisplay }));
  }
  return formats.get(key).format(value).replace("-", "−");
}

// Data is in MW. The server says which of W, kW, MW and GW suits the grid, and how large the grid is.
export const scale = { prefix: "M", unitMw: 1, sizeMw: 100 };

export const powerUnit = (quantity = "W") => scale.prefix + quantity;

// A grid of only a few of its unit gets one more decimal.
export function powerFigure(mw, decimals = 1) {
  return figure(mw === null || mw === undefined ? null : mw / scale.unitMw, decimals + (scale.sizeMw < 20 * scale.unitMw));
}

export const power = (mw, decimals = 1, quantity = "W") => `${powerFigure(mw, decimals)} ${powerUnit(quantity)}`;

// Two decimals, or enough for four digits on a small grid. A value below `least` gets the decimals of that.
export function money(value, least = 0) {
  const size = Math.max(Math.abs(value), least) || 1e3;
  return figure(value, Math.min(Math.max(3 - Math.floor(Math.log10(size)), 2), 9));
}

// A site's hours count from its midnight, in Unix time, and are shown as its own clocks show them.
export const site = { zone: null, midnight: 0, inRealTime: false };

// Not 0 once the clocks have changed since that midnight.
function minutesPutForward(minutes) {
  const shown = new Date(1000 * (site.midnight + 60 * minutes)).toLocaleTimeString("en-GB", { timeZone: site.zone });
  const [hour, minute] = shown.split(":").map(Number);
  return ((60 * hour + minute - (minutes % 1440) + 2160) % 1440) - 720;
}

// From the start of a profile, such as "13:45" or "day 2, 06:00".
export function timeOfDay(hours) {
  let minutes = Math.floor(hours * 60 + 1e-6);
  if (site.zone && Number.isFinite(minutes)) minutes += minutesPutForward(minutes);
  const clock = [Math.floor(minutes / 60) % 24, minutes % 60].map((part) => String(part).padStart(2, "0")).join(":");
  return minutes < 1440 ? clock : `day ${Math.floor(minutes / 1440) + 1}, ${clock}`;
}

// A time of the charts that count in seconds.
export function moment(seconds, withSeconds = true) {
  if (!site.inRealTime) return `${figure(seconds)} s`;
  if (seconds < 0) return "";
  return timeOfDay(seconds / 3600) + (withSeconds ? `:${String(Math.floor(seconds % 60)).padStart(2, "0")}` : "");
}

export const busTitle = (bus) => (bus.name ? `Bus ${bus.id}, ${bus.name}` : `Bus ${bus.id}`);
