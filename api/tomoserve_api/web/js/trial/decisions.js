// What a trial has decided about the scan, and on what grounds.

import { h } from "../core/dom.js";
import { brief, named } from "../core/format.js";
import { panel } from "../core/widgets.js";

const GROUNDS = { data: "from the data", default: "assumed", stated: "as stated" };

export function decisions({ job, stated, findings }) {
  const signal = ["signal", "rings"].map((name) => [
    name,
    {
      value: job.preprocess[name],
      source: (stated.preprocess?.[name] ?? "auto") === "auto" ? "data" : "stated",
    },
  ]);
  const row = ([name, { value, source, error }]) => {
    const { label, unit } = named(name);
    const margin = source === "data" && error ? ` ± ${Number(error.toPrecision(1))}` : "";
    return [
      h("dt", {}, label),
      h(
        "dd",
        {},
        `${brief(value).replaceAll("_", " ")}${margin}${unit === "degrees" ? "°" : ""} `,
        h("span.help", { "data-source": source }, GROUNDS[source] ?? source),
      ),
    ];
  };
  const rank = ([, { source }]) => Object.keys(GROUNDS).indexOf(source);
  const rows = [...Object.entries(findings.decisions ?? {}), ...signal].sort(
    (a, b) => rank(a) - rank(b),
  );
  return panel("What was decided", h("dl.facts", {}, rows.map(row)));
}
