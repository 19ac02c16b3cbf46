// A control for each kind of value that a schema allows. An empty control leaves its field unset.

import { h } from "../core/dom.js";
import { brief, sentence } from "../core/format.js";
import { choices } from "../core/schema.js";
import { select } from "../core/widgets.js";
import { anglesControl } from "./angles.js";
import { typedJson, typedNumber } from "./values.js";

const isNumber = (branch) => ["number", "integer"].includes(branch.type);
const isTuple = (branch) => branch.prefixItems?.every(isNumber);

/**
 * `options` are the branches of the field's schema. `field` has its `name`, `label`, the `id` that
 * the label points to, its `value`, its `fallback`, the `hint` that the file states, and `onChange`.
 */
export function control(options, field) {
  if (field.name === "angles_deg") return anglesControl(field);
  if (options.every(choices)) return menu(options.flatMap(choices), field);
  if (options.every(isTuple)) return tuple(options[0].prefixItems.length, field);
  if (options.every((branch) => isNumber(branch) || choices(branch)))
    return line(field, typedNumber);
  if (options.every((branch) => branch.type === "string"))
    return line(field, (text) => text.trim() || undefined);
  if (options.some((branch) => branch.type === "object" || branch.items?.$ref)) return json(field);
  return line(field, (text) => typedJson(/^[^[]+[,\s]+\S/.test(text.trim()) ? listed(text) : text));
}

/** "1, 2, 3" as a JSON list. */
function listed(text) {
  return `[${text
    .trim()
    .split(/[,\s]+/)
    .join(",")}]`;
}

function placeholder({ hint, fallback }) {
  if (hint !== undefined) return `From the file: ${brief(hint)}`;
  return fallback === undefined ? "" : brief(fallback);
}

function menu(values, field) {
  const { id, value, hint, fallback, onChange } = field;
  const unset =
    hint === undefined && fallback !== undefined
      ? `${brief(fallback)} (default)`
      : placeholder(field);
  const others = values.filter((option) => option !== fallback || hint !== undefined);
  return select(
    [["", unset || "Default"], ...others.map((option) => [JSON.stringify(option), brief(option)])],
    {
      id,
      value: others.includes(value) ? JSON.stringify(value) : "",
      onchange: ({ target }) => onChange(typedJson(target.value)),
    },
  );
}

function line(field, parse) {
  const { id, value, onChange } = field;
  return h("input", {
    id,
    value: typeof value === "object" ? JSON.stringify(value) : (value ?? ""),
    placeholder: placeholder(field),
    autocomplete: "off",
    oninput: ({ target }) => onChange(parse(target.value)),
  });
}

function tuple(length, { id, label, value, fallback, onChange }) {
  const inputs = Array.from({ length }, (_, at) =>
    h("input", {
      id: at ? null : id,
      "aria-label": `${sentence(label)}, ${at + 1} of ${length}`,
      value: value?.[at] ?? "",
      placeholder: fallback?.[at],
      oninput() {
        const values = inputs.map((input) => typedNumber(input.value) ?? null);
        onChange(values.some((item) => item !== null) ? values : undefined);
      },
    }),
  );
  return h("div.row", {}, inputs);
}

function json({ id, value, onChange }) {
  return h("textarea", {
    id,
    rows: 2,
    placeholder: "JSON",
    spellcheck: "false",
    value: value && Object.keys(value).length ? JSON.stringify(value) : "",
    oninput: ({ target }) => onChange(typedJson(target.value)),
  });
}
