// The convergence panel: a chart for each metric that a job streams.

import { path } from "../core/api.js";
import { h, oncePerFrame } from "../core/dom.js";
import { panel } from "../core/widgets.js";
import { chart } from "./chart.js";

export function curves({ id, method }) {
  const rows = new Map();
  const charts = new Map();
  const list = h("div.charts");
  const csv = h(
    "a.help",
    { href: path`v1/jobs/${id}/metrics.csv?named=true`, download: "" },
    "Every value as CSV",
  );
  const element = panel("Convergence", list, csv);
  element.hidden = true;

  const draw = oncePerFrame(() => {
    for (const [name, lines] of grouped(rows)) {
      if (!charts.has(name))
        list.append(
          charts.set(name, chart(name, method === "ct4d" ? "phase" : "iteration")).get(name)
            .element,
        );
      charts.get(name).update([...lines].map(([line, points]) => ({ name: line, points })));
    }
    element.hidden = !charts.size;
  });
  // A later event for an iteration joins more of the job's parts, and replaces the earlier one.
  const add = ({ iteration, values }) => {
    rows.set(iteration, values);
    draw();
  };
  return { element, add };
}

/** Points by chart and line. Losses share a chart, as the gap between them is what one reads. */
function grouped(rows) {
  const charts = new Map();
  for (const [iteration, values] of [...rows].sort(([a], [b]) => a - b)) {
    for (const [name, value] of Object.entries(values)) {
      if (name === "elapsed_s" || !Number.isFinite(value)) continue;
      const [, line, title] = /^(.+)_(loss)$/.exec(name) ?? [name, name, name];
      const lines = charts.get(title) ?? charts.set(title, new Map()).get(title);
      (lines.get(line) ?? lines.set(line, []).get(line)).push([iteration, value]);
    }
  }
  return charts;
}
