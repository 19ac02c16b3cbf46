// One image area: a slice, or two with a wipe between them, and the notes in its corners.

import { fill, h } from "../core/dom.js";
import { number } from "../core/format.js";
import { GreyImage } from "./grey.js";
import { PLANES } from "./view.js";

// Zoomed beyond this many screen pixels a voxel, one is looking at voxels, and smoothing would hide them.
const CRISP_FROM = 8;

export class Pane {
  #view;
  #canvas = h("canvas");
  #greys = [new GreyImage(), new GreyImage()];
  #notes = Object.fromEntries(
    ["title", "other", "place", "probe"].map((name) => [name, h(`div.note.${name}`)]),
  );
  #ruler = h("div.ruler");
  #pointer = null;
  /** One slice for each source. With two, the first is left of the wipe. */
  slices = [];

  constructor(view, sources) {
    this.#view = view;
    this.sources = sources;
    const name = `${sources.map(({ label }) => label).join(" and ")}: slice viewer`;
    const attributes = { tabindex: 0, role: "group", "aria-label": name };
    this.element = h("div.pane", attributes, this.#canvas, Object.values(this.#notes), this.#ruler);
    fill(this.#notes.title, sources[0].label);
    fill(this.#notes.other, sources[1]?.label);
    this.element.addEventListener("pointermove", (event) => this.#point(this.locate(event)));
    this.element.addEventListener("pointerleave", () => this.#point(null));
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  get slice() {
    return this.slices.at(-1);
  }

  /** A pointer event's place in the pane, in CSS pixels. */
  locate(event) {
    const { left, top } = this.element.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  /** Where the image lies in the pane, in CSS pixels, at its true aspect. */
  frame() {
    const { clientWidth, clientHeight } = this.element;
    const [tall, wide] = this.slice.shape.map(
      (size, axis) => size * (this.slice.spacing_mm?.[axis] ?? 1),
    );
    const scale = Math.min(clientWidth / wide, clientHeight / tall) * this.#view.zoom;
    const [width, height] = [wide * scale, tall * scale];
    const left = (clientWidth - width) / 2 + this.#view.pan[0] * width;
    const top = (clientHeight - height) / 2 + this.#view.pan[1] * height;
    return { left, top, width, height, scale };
  }

  draw() {
    const { clientWidth, clientHeight } = this.element;
    if (!this.slice || !clientWidth) return;
    this.#canvas.width = Math.round(clientWidth * devicePixelRatio);
    this.#canvas.height = Math.round(clientHeight * devicePixelRatio);
    const context = this.#canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    const { left, top, width, height, scale } = this.frame();
    context.imageSmoothingEnabled =
      this.#view.zoom === 1 || width / this.slice.shape[1] < CRISP_FROM;
    context.imageSmoothingQuality = "high";
    this.slices.forEach((slice, layer) => {
      if (layer) {
        context.rect(this.#view.wipe * clientWidth, 0, clientWidth, clientHeight);
        context.clip();
      }
      context.drawImage(
        this.#greys[layer].render(slice, this.#view.windowFor(slice)),
        left,
        top,
        width,
        height,
      );
    });
    this.#annotate(scale);
    this.#point(this.#pointer);
  }

  #annotate(pixelsPerMm) {
    const { plane, index, count, phase, unit, spacing_mm } = this.slice;
    const { level, width } = this.#view.windowFor(this.slice);
    fill(
      this.#notes.place,
      this.#view.phases.length > 0 && h("div", {}, `Phase ${this.#view.phases[phase]}`),
      count > 1 && h("div", {}, `${this.#view.noun(plane)} ${index} of 0–${count - 1}`),
      h("div", {}, `W ${quantity(width, unit)}  L ${quantity(level, unit)} ${symbol(unit)}`),
    );
    this.#ruler.hidden = !spacing_mm;
    const longest = this.element.clientWidth / 6 / pixelsPerMm;
    const decade = 10 ** Math.floor(Math.log10(longest));
    const length = decade * ([5, 2].find((step) => step * decade <= longest) ?? 1);
    this.#ruler.style.width = `${length * pixelsPerMm}px`;
    fill(this.#ruler, length < 1 ? `${number(length * 1000)} µm` : `${number(length)} mm`);
  }

  #point(pointer) {
    this.#pointer = pointer;
    fill(this.#notes.probe, pointer && this.slice && this.#reading(pointer));
  }

  #reading([x, y]) {
    const { left, top, width, height } = this.frame();
    const slice = x < this.#view.wipe * this.element.clientWidth ? this.slices[0] : this.slice;
    const [rows, columns] = slice.shape;
    const column = Math.floor(((x - left) / width) * columns);
    const row = Math.floor(((y - top) / height) * rows);
    if (column < 0 || column >= columns || row < 0 || row >= rows) return null;
    const value = slice.values[row * columns + column];
    const text =
      value === slice.padding
        ? "Outside the field"
        : `${quantity(value, slice.unit)} ${symbol(slice.unit)}`;
    const axis = PLANES.indexOf(slice.plane);
    // Across the slices, a volume is shown with its last slice on top.
    const down = axis && !this.#view.projections ? rows - 1 - row : row;
    const place = [down, column].toSpliced(axis, 0, slice.index);
    const words = this.#view.axes.map((name, at) => `${name} ${place[at]}`);
    return [h("strong", {}, text), h("div", {}, words.join(", "))];
  }
}

function symbol(unit) {
  return unit === "1/mm" ? "mm⁻¹" : (unit ?? "");
}

/** A value to the precision that its unit deserves. */
export function quantity(value, unit) {
  return unit === "HU" ? String(Math.round(value)) : number(value);
}
