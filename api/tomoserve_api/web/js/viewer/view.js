// What is being looked at, shared by the panes and the controls.
// It emits "move" when other slices are needed, and "change" whenever anything is to be redrawn.

import { sentence } from "../core/format.js";

const MAX_ZOOM = 64;
/** Each plane is normal to the array's axis of the same number. */
export const PLANES = ["axial", "coronal", "sagittal"];

export function clamp(value, low, high) {
  return Math.min(high, Math.max(low, value));
}

export class View extends EventTarget {
  projections = false;
  plane = "axial";
  positions = {};
  phase = 0;
  /** The label of each phase of a 4D volume. */
  phases = [];
  zoom = 1;
  /** Shift of the image's centre, in widths and heights of the image. */
  pan = [0, 0];
  /** What a plain drag does: "window" or "pan". */
  tool = "window";
  wipe = 0.5;
  /** The slice that leads the controls. */
  lead = null;
  #windows = new Map();

  set(changes) {
    Object.assign(this, changes);
    if (["plane", "positions", "phase"].some((name) => name in changes))
      this.dispatchEvent(new Event("move"));
    this.dispatchEvent(new Event("change"));
  }

  /** The names of the array's axes. */
  get axes() {
    return [this.projections ? "view" : "slice", "row", "column"];
  }

  /** What one scrolls through in `plane`. */
  noun(plane = this.plane) {
    return sentence(this.axes[PLANES.indexOf(plane)]);
  }

  get count() {
    return this.lead?.count ?? 1;
  }

  get index() {
    return Math.min(this.count - 1, Math.floor((this.positions[this.plane] ?? 0.5) * this.count));
  }

  goTo(index) {
    const position = (clamp(index, 0, this.count - 1) + 0.5) / this.count;
    this.set({ positions: { ...this.positions, [this.plane]: position } });
  }

  /** One window for each unit, so that images in the same unit are always shown alike. */
  windowFor(slice) {
    if (!this.#windows.has(slice.unit)) this.#windows.set(slice.unit, automaticWindow(slice));
    return this.#windows.get(slice.unit);
  }

  setWindow(slice, level, width) {
    if (Number.isFinite(level) && Number.isFinite(width) && width > 0) {
      this.#windows.set(slice.unit, { level, width });
    }
    this.set({});
  }

  /** Zoom by `factor`, keeping in place the point `about`, measured as `pan` is. */
  zoomBy(factor, about = [0, 0]) {
    const zoom = clamp(this.zoom * factor, 1, MAX_ZOOM);
    const shrink = this.zoom / zoom;
    this.zoom = zoom;
    this.panBy(...about.map((distance) => distance * (shrink - 1)));
  }

  panBy(...steps) {
    const reach = this.zoom === 1 ? 0 : 0.5;
    this.set({ pan: this.pan.map((shift, axis) => clamp(shift + steps[axis], -reach, reach)) });
  }
}

export function automaticWindow({ window: [low, high] }) {
  return { level: (low + high) / 2, width: high - low || 1 };
}
