// The values that a sweep tries. `options` are the branches of the field's schema.

import { choices } from "../core/schema.js";

export const MOST_VALUES = 41;
// Where a value is nearly right, and only a little to either side is worth seeing.
const STEPS = { axis_column: 1, centre_row: 2, axis_tilt_deg: 0.2, mid_angle_deg: 2 };

export function numeric(options) {
  return options.find(({ type }) => ["number", "integer"].includes(type));
}

/** Those of `values` that the field allows, without repeats. */
function allowed(values, branch) {
  const { minimum = -Infinity, maximum = Infinity } = branch;
  const { exclusiveMinimum = -Infinity, exclusiveMaximum = Infinity } = branch;
  const tidy = (value) =>
    branch.type === "integer"
      ? Math.round(value)
      : Number(value.toFixed(12).replace(/^-0\.0+$/, "0"));
  return [...new Set(values.map(tidy))].filter(
    (value) =>
      value >= minimum && value <= maximum && value > exclusiveMinimum && value < exclusiveMaximum,
  );
}

/** From `first` to `last`, or null where that is no range or too long a one. */
export function stepped(first, last, step, options) {
  const count = Math.floor((last - first) / step + 1e-6) + 1;
  if (!(count >= 1 && count <= MOST_VALUES)) return null;
  const values = allowed(
    Array.from({ length: count }, (_, at) => first + at * step),
    numeric(options),
  );
  return values.length ? values : null;
}

export function around(value, step, options) {
  return stepped(value - 5 * step, value + 5 * step, step, options);
}

/** Every choice, or numbers on both sides of the `current` value. Null if there is none to go by. */
export function firstValues(field, options, current) {
  if (options.every(choices)) return options.flatMap(choices);
  const [name, branch] = [field.split(".").at(-1), numeric(options)];
  if (typeof current !== "number") return null;
  if (name in STEPS) {
    const middle =
      name === "axis_tilt_deg" ? Math.round(10 * current) / 10 : Math.round(2 * current) / 2;
    return around(middle, STEPS[name], options);
  }
  if (!current)
    return branch.maximum ? stepped(0, branch.maximum, branch.maximum / 10, options) : null;
  if (field.startsWith("geometry."))
    return around(current, Number((Math.abs(current) / 50).toPrecision(1)), options);
  const factors = [0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4];
  return allowed(
    factors.map((by) => (by === 1 ? current : Number((by * current).toPrecision(2)))),
    branch,
  );
}
