// What a trial has decided about the scan, and on what grounds.

import { h } from "../core/dom.js";
import { brief, named } from "../core/format.js";
import { panel } from "../core/widgets.js";

const GROUNDS = { data: "From the data", default: "Assumed", stated: "As stated" };

export function decisions({ job, stated, findings }) {
  const decided = { ...findings.decisions };
  for (const name of ["signal", "rings"]) {
    const source = (stated.preprocess?.[name] ?? "auto") === "auto" ? "data" : "stated";
    decided[name] = { value: job.preprocess[name], source };
  }
  const row = ([name, { value, source, error }]) => {
    const { label, unit } = named(name);
    const margin = source === "data" && error ? ` ± ${Number(error.toPrecision(1))}` : "";
    const text = `${brief(value).replaceAll("_", " ")}${margin}${unit === "degrees" ? "°" : ""}`;
    return [h("dt", {}, label), h("dd", {}, text)];
  };
  const group = ([ground, title]) => {
    const rows = Object.entries(decided).filter(([, { source }]) => source === ground);
    return (
      rows.length > 0 && [h("h3", {}, title), h("dl.facts", { "aria-label": title }, rows.map(row))]
    );
  };
  return panel(
    "What was decided",
    h("div.stack.decisions", {}, Object.entries(GROUNDS).map(group)),
  );
}
