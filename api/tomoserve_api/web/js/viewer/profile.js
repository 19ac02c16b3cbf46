// The values along the ruler's line, with a curve for each image that it is drawn on.

import { fill, h, oncePerFrame, svg } from "../core/dom.js";
import { length, lengthText, profile, quantity, symbol } from "./measures.js";

/** It opens with the tool, so that the image does not move under a line that is being drawn. */
export function profileChart(view, panes) {
  const element = h("figure.profile", { hidden: true, "aria-label": "Line profile" });
  const draw = () => {
    const { ruler } = view.marks;
    const curves = panes
      .flatMap((pane) => pane.slices.map((slice, at) => ({ slice, ...pane.sources[at] })))
      .filter(({ slice }) => slice.plane === ruler?.plane && slice.scale === view.lead?.scale)
      .map((curve) => ({ ...curve, values: profile(curve.slice, ruler) }));
    element.hidden = view.tool !== "ruler" && !curves.length;
    const all = curves.flatMap(({ values }) => values.filter(Number.isFinite));
    if (!all.length) return fill(element, h("p.help", {}, "Draw a line on the image."));
    const [low, high] = [
      all.reduce((a, b) => Math.min(a, b)),
      all.reduce((a, b) => Math.max(a, b)),
    ];
    const line = ({ values }, at) => {
      const steps = values.map((value, step) =>
        Number.isFinite(value)
          ? `${Number.isFinite(values[step - 1]) ? "L" : "M"}${step / (values.length - 1)} ${(high - value) / (high - low || 1)}`
          : "",
      );
      return svg(`path.line-${at}`, { d: steps.join("") });
    };
    const { slice } = curves[0];
    fill(
      element,
      h(
        "div.levels",
        {},
        [quantity(high, slice.unit), symbol(slice.unit), quantity(low, slice.unit)].map((text) =>
          h("span", {}, text),
        ),
      ),
      svg("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" }, curves.map(line)),
      h(
        "figcaption",
        {},
        h("span", {}, "0"),
        curves.length > 1 && curves.map(({ label }, at) => h(`span.line-${at}`, {}, label)),
        h("span", {}, lengthText(length(slice, ruler), slice)),
      ),
    );
  };
  view.addEventListener("change", oncePerFrame(draw));
  return element;
}
