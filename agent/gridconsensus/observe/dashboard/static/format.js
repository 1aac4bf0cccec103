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

export const busTitle = (bus) => (bus.name ? `Bus ${bus.id}, ${bus.name}` : `Bus ${bus.id}`);
