// Pans and zooms the graph. It maps layout coordinates to pixels, so symbols and text keep their own size.

const MARGIN = { x: 60, top: 30, bottom: 52 };
const MOST_STRETCH = 1.7;
const MOST_ZOOM = 40;
const DRAG_THRESHOLD_PX = 4;

export class Camera {
  #element;
  #onMove;
  #box = { left: 0, top: 0, width: 1, height: 1 };
  #zoom = 1;
  #pan = [0, 0];
  #scale = [1, 1];
  #centre = [0, 0];
  dragged = false;

  constructor(element, onMove) {
    this.#element = element;
    this.#onMove = onMove;
    new ResizeObserver(() => this.#moved()).observe(element);
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.#drag(event));
  }

  // Pixels in the length of a typical line.
  get spacing() {
    return Math.sqrt(this.#scale[0] * this.#scale[1]);
  }

  frame(points) {
    const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
    const [left, top] = [Math.min(...xs), Math.min(...ys)];
    this.#box = { left, top, width: Math.max(...xs) - left, height: Math.max(...ys) - top };
    this.fit();
  }

  fit() {
    this.#zoom = 1;
    this.#pan = [0, 0];
    this.#moved();
  }

  zoomBy(factor, about = [0, 0]) {
    const zoom = Math.min(Math.max(this.#zoom * factor, 1), MOST_ZOOM);
    this.#pan = this.#pan.map((pan, axis) =>
      zoom === 1 ? 0 : about[axis] + ((pan - about[axis]) * zoom) / this.#zoom,
    );
    this.#zoom = zoom;
    this.#moved();
  }

  // Bring a point to the middle, with at least this spacing.
  visit(point, spacing) {
    this.zoomBy(Math.max(spacing / this.spacing, 1));
    if (this.#zoom === 1) return;
    this.#pan = this.toPixels(point).map((pixel, axis) => this.#pan[axis] + this.#centre[axis] - pixel);
    this.#moved();
  }

  toPixels([x, y]) {
    const { left, top, width, height } = this.#box;
    const offsets = [x - left - width / 2, y - top - height / 2];
    return offsets.map((offset, axis) => this.#centre[axis] + this.#pan[axis] + offset * this.#scale[axis]);
  }

  #moved() {
    const { clientWidth, clientHeight } = this.#element;
    const shrink = this.#box.width > 10 ? 0.35 : 1; // a large grid has small symbols and no labels at its rim
    const across = Math.max(clientWidth - 2 * MARGIN.x * shrink, 50) / Math.max(this.#box.width, 1);
    const down = Math.max(clientHeight - (MARGIN.top + MARGIN.bottom) * shrink, 50) / Math.max(this.#box.height, 1);
    const most = MOST_STRETCH * Math.min(across, down);
    this.#scale = [across, down].map((scale) => Math.min(scale, most) * this.#zoom);
    this.#centre = [clientWidth / 2, (clientHeight + (MARGIN.top - MARGIN.bottom) * shrink) / 2];
    this.#element.classList.toggle("zoomed", this.#zoom > 1);
    this.#onMove();
  }

  #wheel(event) {
    const pageScrolls = document.documentElement.scrollHeight > 1.25 * innerHeight;
    if (pageScrolls && !event.ctrlKey) return;
    event.preventDefault();
    const { left, top } = this.#element.getBoundingClientRect();
    const about = [event.clientX - left - this.#centre[0], event.clientY - top - this.#centre[1]];
    this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), about);
  }

  #drag(start) {
    const from = this.#pan;
    const done = new AbortController();
    const move = (event) => {
      const shift = [event.clientX - start.clientX, event.clientY - start.clientY];
      this.dragged ||= Math.hypot(...shift) > DRAG_THRESHOLD_PX;
      if (!this.dragged || this.#zoom === 1) return;
      this.#pan = from.map((pan, axis) => pan + shift[axis]);
      this.#moved();
    };
    this.dragged = false;
    addEventListener("pointermove", move, { signal: done.signal });
    for (const end of ["pointerup", "pointercancel"])
      addEventListener(end, () => done.abort(), { signal: done.signal });
  }
}
