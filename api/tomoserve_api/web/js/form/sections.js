// Which of the job's fields a method shows at once, and which are folded away.

import { h } from "../core/dom.js";
import { named } from "../core/format.js";
import { resolve } from "../core/schema.js";
import { folded } from "../core/widgets.js";
import { field } from "./fields.js";

const BASIC_GEOMETRY = [
  "axis_column",
  "pixel_mm",
  "beam",
  "angles_deg",
  "source_to_axis_mm",
  "source_to_detector_mm",
];
const DETECTOR = ["views", "rows", "columns"];
// Edited on the inputs' cards, or offered once there is a result.
const ELSEWHERE = ["method", "inputs", "read", "pull", "deliver", "deliver_path", "label"];

/** The parts of a job that mean nothing to `method` on a main input of `kind`. */
export function idleParts(method, kind) {
  if (kind === "scan") return [];
  return method.name === "project" ? ["grid", "preprocess"] : ["geometry", "grid", "preprocess"];
}

/** `content` is what was read from the main input. `onSweep` is that of `field`. */
export function sections(job, method, content, schema, onSweep) {
  const properties = (node) => Object.entries(resolve(node, schema).properties ?? {});
  const group = (part, entries) => {
    const scope = {
      record: job,
      root: schema,
      onSweep,
      hints: part[0] === "geometry" ? content.stated : {},
    };
    return h(
      "div.fields",
      {},
      entries.map(([name, node]) => field(scope, [...part, name], node)),
    );
  };
  const split = (entries, names) => [
    names.flatMap((name) => entries.filter(([key]) => key === name)),
    entries.filter(([key]) => !names.includes(key)),
  ];
  const own = properties({ $ref: schema.properties.method.discriminator.mapping[method.name] });
  const [basic, advanced] = split(
    own.filter(([name]) => name !== "name"),
    method.basic,
  );
  const skipped = [...ELSEWHERE, ...idleParts(method, content.kind)];
  const parts = Object.entries(schema.properties).filter(([name]) => !skipped.includes(name));
  const geometry = properties(parts.find(([name]) => name === "geometry")?.[1]);
  const [scan, rest] = split(
    geometry,
    content.kind === "scan" ? BASIC_GEOMETRY : [...BASIC_GEOMETRY, ...DETECTOR],
  );
  const records = parts.filter(([name, node]) => name !== "geometry" && properties(node).length);
  const plain = parts.filter(([, node]) => !properties(node).length);
  const fold = (title, part, entries) => entries.length > 0 && folded(title, group(part, entries));
  return {
    open: [
      group(["method"], basic),
      scan.length > 0 && [h("h3", {}, "Geometry"), group(["geometry"], scan)],
    ],
    folds: [
      fold(`More ${method.name} parameters`, ["method"], advanced),
      fold("More geometry", ["geometry"], rest),
      records.map(([name, node]) => fold(named(name).label, [name], properties(node))),
      plain.map((entry) =>
        fold(entry[0] === "sweep" ? "Sweep the whole job" : named(entry[0]).label, [], [entry]),
      ),
    ],
    label: field({ record: job, root: schema }, ["label"], schema.properties.label),
  };
}
