// Where a pane's slices come from. A source has a `label`, and `slice(plane, position, phase)`.
//
// A slice has the facts of the header Tomoserve-Slice, and `values`, `plane`, `phase`, `traits`,
// `lastOnTop`, and the `scale` whose window it shares.

import { request, withQuery } from "../core/api.js";

const CACHE_BYTES = 96e6;

/** The slices of one volume, fetched on demand and kept within a budget. */
export class Source {
  #route;
  #query;
  #traits;
  #scale;
  #cache = new Map();
  #bytes = 0;

  /**
   * `owner` is the route of a job or a dataset; `query` picks an artefact or a way of reading.
   * `traits` are those of `job/traits.js`. With `scale` it has a window of its own.
   */
  constructor(label, owner, { query = {}, traits = {}, scale } = {}) {
    this.label = label;
    this.#route = `${owner}/slice`;
    [this.#query, this.#traits, this.#scale] = [query, traits, scale];
    this.counts = {};
    this.phases = 1;
  }

  /**
   * The slice at `position`, from 0 to 1 along the plane's normal, so that volumes of different
   * resolution stay aligned. Without a position, the middle one.
   */
  async slice(plane, position, phase, signal) {
    if (!(plane in this.counts)) await this.fetch(plane, undefined, 0, signal);
    const count = this.counts[plane];
    const index = Math.min(count - 1, Math.floor((position ?? 0.5) * count));
    const at = Math.min(phase, this.phases - 1);
    const key = `${plane} ${index} ${at}`;
    return this.#keep(key, this.#cache.get(key) ?? (await this.fetch(plane, index, at, signal)));
  }

  async fetch(plane, index, phase, signal) {
    const query = { ...this.#query, plane, index, phase: this.#query.phase ?? phase };
    const response = await request(withQuery(this.#route, query), { signal });
    const slice = JSON.parse(response.headers.get("Tomoserve-Slice"));
    const traits = this.#traits;
    slice.values = new Float32Array(await response.arrayBuffer());
    // Across its slices, the service sends a volume with the last one on top.
    const sentFlipped = plane !== "axial" && !traits.projections;
    const lastOnTop = sentFlipped && Boolean(traits.lastOnTop);
    if (sentFlipped !== lastOnTop) flip(slice);
    if (traits.inPixels && slice.unit === "1/mm") slice.unit = "1/pixel";
    Object.assign(slice, { plane, phase, traits, lastOnTop, scale: this.#scale ?? slice.unit });
    this.counts[plane] = slice.count;
    this.phases = Math.max(1, slice.phases);
    return this.#keep(`${plane} ${slice.index} ${phase}`, slice);
  }

  /** A Map keeps the order of insertion, so its first entry is the one least recently used. */
  #keep(key, slice) {
    if (!this.#cache.delete(key)) this.#bytes += slice.values.byteLength;
    this.#cache.set(key, slice);
    for (const [oldest, { values }] of this.#cache) {
      if (this.#bytes <= CACHE_BYTES || oldest === key) break;
      this.#cache.delete(oldest);
      this.#bytes -= values.byteLength;
    }
    return slice;
  }
}

function flip({ values, shape: [rows, columns] }) {
  values.reverse();
  for (let row = 0; row < rows; row++)
    values.subarray(row * columns, (row + 1) * columns).reverse();
}

/** A source made of two of the same shape. `join` gives the fields that differ from the first's. */
function joined(label, sources, join) {
  const made = new Map();
  const slice = async (plane, ...place) => {
    const pair = await Promise.all(sources.map((source) => source.slice(plane, ...place)));
    if (!pair.every((one, at) => one === made.get(plane)?.pair[at]))
      made.set(plane, { pair, slice: { ...pair[0], ...join(...pair) } });
    return made.get(plane).slice;
  };
  return { label, slice };
}

/** `source`, tinted where `mask` is not zero. */
export function masked(label, source, mask) {
  return joined(label, [source, mask], (_, { values }) => ({ mask: values }));
}

/** `minuend` less `subtrahend`, in a window about zero. */
export function difference(label, minuend, subtrahend) {
  return joined(label, [minuend, subtrahend], (a, b) => {
    const values = a.values.map((value, at) => {
      const row = Math.floor(at / a.shape[1]);
      const mirrored = a.lastOnTop === b.lastOnTop ? 0 : a.shape[0] - 1 - 2 * row;
      const other = b.values[at + mirrored * a.shape[1]];
      return value === a.padding || other === b.padding ? NaN : value - other;
    });
    const stride = Math.ceil(values.length / 65536);
    const sizes = values
      .filter((value, at) => at % stride === 0 && Number.isFinite(value))
      .map(Math.abs)
      .sort();
    const reach = sizes[Math.floor(0.995 * sizes.length)] || sizes.at(-1) || 1;
    return { values, padding: null, window: [-reach, reach], scale: "difference" };
  });
}
