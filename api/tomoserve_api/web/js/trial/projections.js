// The views and sinograms of a scan, with the trial's slice and rotation axis drawn on them.

import { inputRoute } from "../job/inputs.js";
import { Source } from "../viewer/source.js";
import { viewer } from "../viewer/viewer.js";
import { rowsOfSlices } from "./grid.js";

/** `onPick` gets the share of the slices at which a click lies. `mark` takes a trial's job. */
export function projections(input, onPick, signal) {
  const source = (axisOrder) => {
    const [route, query] = inputRoute(input.reference, {
      ...input.choices,
      kind: "scan",
      axis_order: axisOrder,
    });
    return new Source("Projections", route, { query, traits: { projections: true } });
  };
  let [order, mapping] = [input.choices.axis_order, null];
  const scan = { kind: "scan", shape: input.dataset.content.shape };
  const { element, view, show } = viewer([[source(order)]], scan, signal, {
    compact: true,
    tools: ["locate"],
  });
  view.addEventListener("locate", ({ detail: plane }) => {
    if (plane === "axial" && mapping) onPick(mapping.toSlice(view.positions.coronal));
  });

  const mark = (job, share) => {
    // Where the data call for another layout, the projections are shown as they are used.
    const used = job.read?.scan?.axis_order ?? input.choices.axis_order;
    if (used !== order) show([[source((order = used))]]);
    const { rows, columns, axis_column } = job.geometry;
    mapping = rowsOfSlices(job, rows);
    const x = (axis_column + 0.5) / columns;
    const guides = Number.isFinite(axis_column)
      ? ["axial", "coronal"].map((plane) => ({ plane, x, kind: "axis" }))
      : [];
    if (mapping) {
      const y = mapping.toRow(share);
      guides.push({ plane: "axial", y, kind: "axial" });
      view.place({ coronal: Math.min(1, Math.max(0, y)) });
    }
    view.set({ guides });
  };
  return { element, mark };
}
