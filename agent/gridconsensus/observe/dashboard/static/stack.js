// Units' outputs as stacked areas: what they give upwards from zero, and what they take downwards.

// Each area is filled from its edge to zero, so the outer ones are drawn first and the inner ones cover them.
export function stack(units, colourOf) {
  return [1, -1].flatMap((sign) => {
    const own = (sample, index) => sign * Math.max(sign * (sample.outputs[index] ?? 0), 0);
    const known = new WeakMap();
    const edges = (sample) => {
      let sum = 0;
      if (!known.has(sample)) known.set(sample, units.map((_, index) => (sum += own(sample, index))));
      return known.get(sample);
    };
    const areas = units.map((id, index) => ({
      label: id,
      colour: colourOf(id),
      fill: colourOf(id),
      width: 0,
      unlisted: sign < 0,
      read: (sample) => edges(sample)[index],
      own: (sample) => own(sample, index),
    }));
    return areas.reverse();
  });
}
