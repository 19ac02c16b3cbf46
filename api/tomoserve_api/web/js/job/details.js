// The parameters and findings of a job, folded.

import { h } from "../core/dom.js";
import { named } from "../core/format.js";
import { facts, folded } from "../core/widgets.js";

function isRecord(value) {
  return value && typeof value === "object" && !Array.isArray(value);
}

/** Plain values first, then a heading for each nested record that states anything. */
function outline(record) {
  const entries = Object.entries(record);
  const states = (value) => Object.values(value).some((item) => item !== null);
  return [
    facts(Object.fromEntries(entries.filter(([, value]) => !isRecord(value)))),
    entries
      .filter(([, value]) => isRecord(value) && states(value))
      .map(([name, value]) => [h("h3", {}, named(name).label), facts(value)]),
  ];
}

/** `report` is null until the job has succeeded. */
export function details(job, report) {
  const findings = report?.findings ?? {};
  return h(
    "section.panel.folds",
    { "aria-label": "Details" },
    Object.keys(findings).length > 0 && folded("Findings", outline(findings)),
    folded("Parameters", outline(report?.job ?? job.job)),
  );
}
