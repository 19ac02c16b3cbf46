// What differs in the settings of two jobs.

import { h } from "../core/dom.js";
import { brief, named } from "../core/format.js";
import { panel, table } from "../core/widgets.js";

const NO_SETTINGS = ["inputs", "pull", "deliver", "label"];

/** The values of a nested record as `[path, value]`. A list is one value. */
function leaves(value, path = []) {
  if (!value || typeof value !== "object" || Array.isArray(value)) return [[path, value]];
  return Object.entries(value).flatMap(([name, inner]) => leaves(inner, [...path, name]));
}

/** `used` are the jobs as their reports fill them in, so what the data decided counts too. */
export function differences(names, used) {
  const [a, b] = used.map(
    (job) =>
      new Map(
        leaves(job)
          .filter(([[part], value]) => value !== null && !NO_SETTINGS.includes(part))
          .map(([path, value]) => [path.join("."), value]),
      ),
  );
  const row = (field) => {
    const steps = field.split(".").map(named);
    const values = [a.get(field), b.get(field)];
    const alike = brief(values[0]) === brief(values[1]);
    const text = (value, at) => {
      if (!alike) return brief(value);
      if (!Array.isArray(value)) return JSON.stringify(value);
      const place = value.findIndex((item, n) => String(item) !== String(values[1 - at][n]));
      return `${brief(value)}; number ${place + 1} is ${value[place]}`;
    };
    return [steps.map(({ label }) => label).join(" › "), steps.at(-1).unit, values.map(text)];
  };
  const rows = [...new Set([...a.keys(), ...b.keys()])]
    .filter((field) => JSON.stringify(a.get(field)) !== JSON.stringify(b.get(field)))
    .map(row);
  if (JSON.stringify(used[0].inputs) !== JSON.stringify(used[1].inputs))
    rows.unshift(["Input", "", used.map(({ inputs }) => Object.values(inputs).flat().join(", "))]);
  const line = ([label, unit, values]) =>
    h(
      "tr",
      {},
      h("td", {}, label, unit && h("span.unit", {}, unit)),
      values.map((value) => h("td", {}, value)),
    );
  return panel(
    "What differs",
    rows.length
      ? table(["Setting", ...names], h("tbody", {}, rows.map(line)))
      : h("p.help", {}, "They have the same inputs and settings."),
  );
}
