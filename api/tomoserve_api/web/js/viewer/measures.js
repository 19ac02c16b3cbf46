// Lengths, values and statistics in a slice. Points are [x, y] in shares of the image.

import { number } from "../core/format.js";

const SYMBOLS = { "1/mm": "mm⁻¹", "1/pixel": "px⁻¹" };

export function symbol(unit) {
  return SYMBOLS[unit] ?? unit ?? "";
}

/** A value to the precision that its unit deserves. */
export function quantity(value, unit) {
  return unit === "HU" && Number.isFinite(value) ? String(Math.round(value)) : number(value);
}

/** Whether the size of its pixels is known, and not only assumed. */
export function isScaled({ spacing_mm, traits }) {
  return Boolean(spacing_mm) && !traits.inPixels;
}

/** The image's height and width: in mm where it is scaled, else in widths of a pixel. */
export function extent(slice) {
  const steps = slice.spacing_mm ?? [1, 1];
  return slice.shape.map((size, axis) => (size * steps[axis]) / (isScaled(slice) ? 1 : steps[1]));
}

export function lengthText(length, slice) {
  if (!isScaled(slice)) return `${number(length)} px`;
  if (slice.traits.irregular && slice.plane !== "axial") return `about ${number(length, 2)} mm`;
  return length < 1 ? `${number(length * 1000)} µm` : `${number(length)} mm`;
}

export function length(slice, { from, to }) {
  const [height, width] = extent(slice);
  return Math.hypot((to[0] - from[0]) * width, (to[1] - from[1]) * height);
}

function valueAt({ values, padding, shape: [rows, columns] }, row, column) {
  const value = values[Math.min(rows - 1, row) * columns + Math.min(columns - 1, column)];
  return value === padding ? NaN : value;
}

/** The values along a line, about a pixel apart, interpolated between pixels. */
export function profile(slice, { from, to }) {
  const [rows, columns] = slice.shape;
  const steps = Math.ceil(Math.hypot((to[0] - from[0]) * columns, (to[1] - from[1]) * rows)) || 1;
  return Array.from({ length: steps + 1 }, (_, step) => {
    const [x, y] = [columns, rows].map((size, axis) =>
      Math.max(0, (from[axis] + ((to[axis] - from[axis]) * step) / steps) * size - 0.5),
    );
    const [column, row] = [Math.floor(x), Math.floor(y)];
    const along = (at) =>
      valueAt(slice, at, column) * (column + 1 - x) + valueAt(slice, at, column + 1) * (x - column);
    return along(row) * (row + 1 - y) + along(row + 1) * (y - row);
  });
}

/** Of the pixels whose centres lie in the ellipse within a box. The deviation is the sample's. */
export function statistics(slice, { from, to }) {
  const [rows, columns] = slice.shape;
  const [[x, a], [y, b]] = [columns, rows].map((size, axis) => [
    ((from[axis] + to[axis]) / 2) * size - 0.5,
    (Math.abs(to[axis] - from[axis]) / 2) * size,
  ]);
  let [count, mean, squares] = [0, 0, 0];
  for (let row = Math.ceil(y - b); row <= y + b; row++) {
    const half = a * Math.sqrt(1 - ((row - y) / b) ** 2);
    for (let column = Math.ceil(x - half); column <= x + half; column++) {
      const value = valueAt(slice, row, column);
      if (!Number.isFinite(value)) continue;
      const off = value - mean;
      mean += off / ++count;
      squares += off * (value - mean);
    }
  }
  return { count, mean: count ? mean : NaN, deviation: Math.sqrt(squares / (count - 1)) };
}
