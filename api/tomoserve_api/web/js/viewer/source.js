// The slices of one volume, fetched on demand and kept within a budget.

import { request, withQuery } from "../core/api.js";

const CACHE_BYTES = 96e6;

export class Source {
  #route;
  #query;
  #cache = new Map();
  #bytes = 0;

  /** `owner` is the route of a job or a dataset; `query` picks an artefact or a way of reading. */
  constructor(label, owner, query = {}) {
    this.label = label;
    this.#route = `${owner}/slice`;
    this.#query = query;
    this.counts = {};
    this.phases = 1;
  }

  /**
   * The slice at `position`, from 0 to 1 along the plane's normal, so that volumes of different
   * resolution stay aligned. Without a position, the middle one.
   */
  async slice(plane, position, phase, signal) {
    if (!(plane in this.counts)) await this.#fetch(plane, undefined, 0, signal);
    const count = this.counts[plane];
    const index = Math.min(count - 1, Math.floor((position ?? 0.5) * count));
    const at = Math.min(phase, this.phases - 1);
    const key = `${plane} ${index} ${at}`;
    return this.#keep(key, this.#cache.get(key) ?? (await this.#fetch(plane, index, at, signal)));
  }

  async #fetch(plane, index, phase, signal) {
    const query = { ...this.#query, plane, index, phase: this.#query.phase ?? phase };
    const response = await request(withQuery(this.#route, query), { signal });
    const slice = JSON.parse(response.headers.get("Tomoserve-Slice"));
    slice.values = new Float32Array(await response.arrayBuffer());
    Object.assign(slice, { plane, phase });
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
