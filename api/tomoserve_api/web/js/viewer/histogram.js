// The values of the leading slice, with the window laid over them. Its edges and middle are dragged.

import { h, svg } from "../core/dom.js";
import { track } from "./gestures.js";
import { quantity } from "./measures.js";
import { clamp } from "./view.js";

const BINS = 160;
const MOST_VALUES = 200_000;
const GRIP_PIXELS = 12;

/** Counts over the values' range, but no further than a few outliers would stretch it. */
function tally({ values, padding, window: [dark, light] }) {
  const stride = Math.ceil(values.length / MOST_VALUES) | 1;
  const [low, high] = [dark - 0.15 * (light - dark), light + 0.35 * (light - dark)];
  const counts = new Array(BINS).fill(0);
  for (let at = 0; at < values.length; at += stride) {
    const bin = Math.floor(((values[at] - low) / (high - low)) * BINS);
    if (bin >= 0 && bin < BINS && values[at] !== padding) counts[bin]++;
  }
  return { low, span: high - low, counts };
}

export function histogram(view) {
  const [bars, band] = [svg("path"), h("div.band")];
  const ends = [h("span"), h("span")];
  const element = h(
    "div.histogram",
    { role: "img", "aria-label": "Histogram", title: "Drag the window, or either of its edges" },
    svg("svg", { viewBox: `0 0 ${BINS} 1`, preserveAspectRatio: "none" }, bars),
    band,
    ends,
  );
  let [slice, low, span] = [null, 0, 1];

  view.addEventListener("change", () => {
    if (!view.lead) return;
    if (slice !== view.lead) {
      let counts;
      ({ low, span, counts } = tally((slice = view.lead)));
      // On a log scale, or air would be all that shows.
      const most = Math.log1p(Math.max(1, ...counts));
      const steps = counts.map((count) => `V${(1 - Math.log1p(count) / most).toFixed(3)}h1`);
      bars.setAttribute("d", `M0 1${steps.join("")}V1z`);
      ends.forEach((end, at) => (end.textContent = quantity(low + at * span, slice.unit)));
    }
    const { level, width } = view.windowFor(slice);
    const [left, right] = [-1, 1].map((side) =>
      clamp((level + (side * width) / 2 - low) / span, 0, 1),
    );
    Object.assign(band.style, { left: `${100 * left}%`, right: `${100 - 100 * right}%` });
  });

  element.addEventListener("pointerdown", (start) => {
    if (!slice) return;
    const [box, held] = [element.getBoundingClientRect(), band.getBoundingClientRect()];
    const valueAt = ({ clientX }) => low + ((clientX - box.left) / box.width) * span;
    const { level, width } = view.windowFor(slice);
    const [dark, light] = [level - width / 2, level + width / 2];
    const grip = Math.min(GRIP_PIXELS, held.width / 4);
    const edges = (event) => {
      if (start.clientX < held.left + grip) return [valueAt(event), light];
      if (start.clientX > held.right - grip) return [dark, valueAt(event)];
      return [dark, light].map((edge) => edge + valueAt(event) - valueAt(start));
    };
    track(element, start, (event) => {
      const [from, to] = edges(event);
      view.setWindow(slice, (from + to) / 2, to - from);
    });
  });
  return element;
}
