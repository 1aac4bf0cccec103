// The samples that the page holds, and the stretch of them that the charts show.

const QUIET_GAP_S = 6;
const LONGEST_ACTIVITY_S = 90;
const TAIL_S = 0.5;
const SHORTEST_SPAN_S = 1;
const STRETCHES_OF_A_DAY = 288;

export class Timeline {
  samples = [];
  now = 0;
  hour; // the scenario's time, under a profile

  take({ reset, samples, now, hour }) {
    if (reset) this.samples = [];
    if (samples.length) this.samples = this.samples.concat(samples);
    [this.now, this.hour] = [now, hour];
  }

  // The latest burst of changes. Agents settle in a blink, which a scrolling window would squeeze into one pixel.
  activity() {
    const times = this.samples.filter((sample) => !sample.resting).map((sample) => sample.t);
    const last = times.at(-1) ?? this.now;
    const first = times.findLast((t, index) => !index || t - times[index - 1] > QUIET_GAP_S) ?? last;
    const start = Math.max(first, last - LONGEST_ACTIVITY_S);
    const length = Math.max(last + TAIL_S - start, SHORTEST_SPAN_S);
    return [start - 0.04 * length, start + 1.04 * length];
  }

  all() {
    const start = this.samples[0]?.t ?? 0;
    return [start, Math.max(this.now, start + SHORTEST_SPAN_S)];
  }

  // The hours of a profile: all of a day, and of a longer one the last day so far.
  day({ hours, end }) {
    const last = Math.max(Math.min(this.hour ?? 0, end ?? Infinity), hours);
    return [last - hours, last];
  }

  // A value holds until the next sample, so the one before the span and the last in it are drawn out to its edges.
  within([start, end], inHours) {
    const [key, now] = inHours ? ["hour", this.hour] : ["t", this.now];
    const first = Math.max(
      this.samples.findLastIndex((sample) => sample[key] <= start),
      0,
    );
    let samples = this.samples.slice(first).filter((sample) => sample[key] <= end);
    if (inHours) samples = lasting(samples, (end - start) / STRETCHES_OF_A_DAY, Math.min(end, now));
    let latest = start; // an hour is an estimate, which the plant's next word may set back a little
    const times = samples.map((sample) => (latest = Math.max(sample[key], latest)));
    if (!samples.length || start > now) return { times: [], samples: [] };
    return { times: [...times, Math.max(Math.min(end, now), latest)], samples: [...samples, samples.at(-1)] };
  }
}

// Of each stretch, the sample that held longest: a moment's transient would else set the scale of a whole day.
function lasting(samples, stretch, end) {
  const longest = new Map();
  samples.forEach((sample, index) => {
    const [place, held] = [Math.floor(sample.hour / stretch + 1e-6), (samples[index + 1]?.hour ?? end) - sample.hour];
    if (!(longest.get(place)?.held > held)) longest.set(place, { sample, held });
  });
  return [...longest.values()].map(({ sample }) => sample);
}
