// A slice's values as grey levels.

// Orange, as a canvas holds it: alpha, blue, green, red.
const TINT = 0xff3c82ff;

/** A canvas with one pixel for each value, redrawn only when the slice or the window changes. */
export class GreyImage {
  #canvas = document.createElement("canvas");
  #pixels = null;
  #slice = null;
  #window = null;

  render(slice, window) {
    if (slice === this.#slice && window === this.#window) return this.#canvas;
    [this.#slice, this.#window] = [slice, window];
    const [height, width] = slice.shape;
    if (this.#pixels?.width !== width || this.#pixels.height !== height) {
      Object.assign(this.#canvas, { width, height });
      this.#pixels = new ImageData(width, height);
    }
    const { values, padding, mask } = slice;
    const words = new Uint32Array(this.#pixels.data.buffer);
    const low = window.level - window.width / 2;
    const gain = 255 / window.width;
    for (let at = 0; at < values.length; at++) {
      const grey = values[at] === padding ? 0 : (values[at] - low) * gain + 0.5;
      words[at] = 0xff000000 | ((grey > 255 ? 255 : grey > 0 ? grey | 0 : 0) * 0x010101);
      if (mask?.[at]) words[at] = TINT;
    }
    this.#canvas.getContext("2d").putImageData(this.#pixels, 0, 0);
    return this.#canvas;
  }
}

/** A PNG of `slice` in `window`, with a pixel for each value, and more along a coarser axis. */
export function picture(slice, window) {
  const steps = slice.spacing_mm ?? [1, 1];
  const [height, width] = slice.shape.map((size, axis) =>
    Math.round(size * Math.min(16, steps[axis] / Math.min(...steps))),
  );
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").drawImage(new GreyImage().render(slice, window), 0, 0, width, height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}
