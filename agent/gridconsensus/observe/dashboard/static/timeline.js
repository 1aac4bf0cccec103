// The samples that the page holds, and the stretch of them that the charts show.

const QUIET_GAP_S = 6;
const LONGEST_ACTIVITY_S = 90;
const TAIL_S = 0.5;
const SHORTEST_SPAN_S = 1;

export class Timeline {
  samples = [];
  now = 0;

  take({ reset, samples, now }, capacity) {
    if (reset) this.samples = [];
    if (samples.length) this.samples = this.samples.concat(samples).slice(-capacity);
    this.now = now;
  }

  // The latest burst of changes. Agents settle in a blink, which a scrolling window would squeeze into one pixel.
  activity() {
    const times = this.samples.map((sample) => sample.t);
    const last = times.at(-1) ?? this.now;
    const first = times.findLast((t, index) => !index || t - times[index - 1] > QUIET_GAP_S) ?? last;
    const start = Math.max(first, last - LONGEST_ACTIVITY_S);
    const length = Math.max(last + TAIL_S - start, SHORTEST_SPAN_S);
    return [start - 0.04 * length, start + 1.04 * length];
  }

  // A value holds until the next sample, so the one before the span and the last in it are drawn out to its edges.
  within([start, end]) {
    const first = Math.max(
      this.samples.findLastIndex((sample) => sample.t <= start),
      0,
    );
    const samples = this.samples.slice(first).filter((sample) => sample.t <= end);
    const times = samples.map((sample) => Math.max(sample.t, start));
    if (!samples.length) return { times, samples };
    return {
      times: [...times, Math.max(Math.min(end, this.now), times.at(-1))],
      samples: [...samples, samples.at(-1)],
    };
  }
}
