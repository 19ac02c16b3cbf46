// One image area: a slice, or two with a wipe between them, and the notes in its corners.

import { fill, h } from "../core/dom.js";
import { GreyImage } from "./grey.js";
import { extent, lengthText, quantity, symbol } from "./measures.js";
import { Overlay } from "./overlay.js";
import { clamp, crossing, PLANES } from "./view.js";

// Zoomed beyond this many screen pixels a voxel, one is looking at voxels, and smoothing would hide them.
const CRISP_FROM = 8;
const OPPOSITES = { L: "R", R: "L", A: "P", P: "A", S: "I", I: "S" };

export class Pane {
  #view;
  #plane;
  #canvas = h("canvas");
  #greys = [new GreyImage(), new GreyImage()];
  #notes = Object.fromEntries(
    ["title", "other", "patient", "place", "probe"].map((name) => [name, h(`div.note.${name}`)]),
  );
  #letters = h("div.letters");
  #scaleBar = h("div.scalebar");
  #overlay = new Overlay();
  #pointer = null;
  /** One slice for each source. With two, the first is left of the wipe. */
  slices = [];

  /** Without a `plane` of its own, it shows the view's. */
  constructor(view, sources, plane) {
    [this.#view, this.sources, this.#plane] = [view, sources, plane];
    const name = `${sources.map(({ label }) => label).join(" and ")}: ${plane ?? "slice"} viewer`;
    this.element = h(
      "div.pane",
      { tabindex: 0, role: "group", "aria-label": name, "data-plane": plane },
      this.#canvas,
      this.#overlay.elements,
      this.#letters,
      Object.values(this.#notes),
      this.#scaleBar,
    );
    fill(this.#notes.title, sources[0].label);
    fill(this.#notes.other, sources[1]?.label);
    this.element.addEventListener("pointermove", (event) => this.#point(this.locate(event)));
    this.element.addEventListener("pointerleave", () => this.#point(null));
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  get plane() {
    return this.#plane ?? this.#view.plane;
  }

  get slice() {
    return this.slices.at(-1);
  }

  /** Let the controls act on this pane. */
  lead() {
    if (this.#view.front !== this) this.#view.set({ front: this, plane: this.plane });
  }

  /** A pointer event's place in the pane, in CSS pixels. */
  locate(event) {
    const { left, top } = this.element.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  /** The point of the image that is nearest to a pointer event, in shares of its sides. */
  nearest(event) {
    const [[x, y], { left, top, width, height }] = [this.locate(event), this.frame()];
    return [clamp((x - left) / width, 0, 1), clamp((y - top) / height, 0, 1)];
  }

  /** Where the image lies in the pane, in CSS pixels, at its true aspect. */
  frame() {
    const { clientWidth, clientHeight } = this.element;
    const [tall, wide] = extent(this.slice);
    const scale = Math.min(clientWidth / wide, clientHeight / tall) * this.#view.zoom;
    const [width, height] = [wide * scale, tall * scale];
    const [x, y] = this.#view.pans[this.slice.plane] ?? [0, 0];
    const left = (clientWidth - width) / 2 + x * width;
    const top = (clientHeight - height) / 2 + y * height;
    return { left, top, width, height, scale };
  }

  draw() {
    const { clientWidth, clientHeight } = this.element;
    if (!this.slice || !clientWidth || !clientHeight) return;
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
      const grey = this.#greys[layer].render(slice, this.#view.windowFor(slice));
      context.drawImage(grey, left, top, width, height);
    });
    this.#annotate(scale);
    this.#orient();
    this.#overlay.draw(this, this.#view);
    this.#point(this.#pointer);
  }

  #annotate(scale) {
    const { plane, index, count, phase, unit, traits } = this.slice;
    const { phases, phaseName } = this.#view;
    const { level, width } = this.#view.windowFor(this.slice);
    fill(
      this.#notes.place,
      phases.length > 0 && h("div", {}, `${phaseName} ${phases[phase]}`),
      count > 1 && h("div", {}, `${this.#view.noun(plane)} ${index} of 0–${count - 1}`),
      h("div.levels", {}, `W ${quantity(width, unit)}  L ${quantity(level, unit)} ${symbol(unit)}`),
    );
    if ((this.#plane ?? "axial") === "axial")
      fill(
        this.#notes.patient,
        [...(traits.patient ?? []), traits.series].map((line) => line && h("div", {}, line)),
      );
    const longest = this.element.clientWidth / 6 / scale;
    const decade = 10 ** Math.floor(Math.log10(longest));
    const length = decade * ([5, 2].find((step) => step * decade <= longest) ?? 1);
    this.#scaleBar.style.width = `${length * scale}px`;
    fill(this.#scaleBar, lengthText(length, this.slice));
  }

  /** The patient's directions, at the four edges. */
  #orient() {
    const { plane, lastOnTop, traits } = this.slice;
    if (!traits.directions?.length) return;
    const opposite = (letters) => letters.replace(/./g, (letter) => OPPOSITES[letter]);
    const [rows, right] = crossing(plane).map((other) => traits.directions[PLANES.indexOf(other)]);
    const bottom = lastOnTop ? opposite(rows) : rows;
    const edges = { top: opposite(bottom), right, bottom, left: opposite(right) };
    fill(
      this.#letters,
      Object.entries(edges).map(([edge, text]) => h(`span.${edge}`, {}, text)),
    );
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
    const down = slice.lastOnTop ? rows - 1 - row : row;
    const place = [down, column].toSpliced(PLANES.indexOf(slice.plane), 0, slice.index);
    const words = this.#view.axes.map((name, at) => `${name} ${place[at]}`);
    return [h("strong", {}, text), h("div", {}, words.join(", "))];
  }
}
