// Labelled fields from the job's schema.

import { fill, h, uniqueId } from "../core/dom.js";
import { named } from "../core/format.js";
import { branches, choices, resolve } from "../core/schema.js";
import { prose } from "../core/widgets.js";
import { control } from "./controls.js";
import { setValue, valueAt } from "./values.js";

/**
 * The field at `path` of `scope.record`, which it edits. The scope also has the schema's `root`,
 * the record's own path in the job as `prefix`, and as `hints` what the file states, by name.
 * With `onSweep`, numbers and choices get a button that calls it with the field and its branches.
 */
export function field(scope, path, node) {
  const { record, root, prefix = [], hints = {}, onSweep } = scope;
  const name = path.at(-1);
  const { label, unit } = named(name);
  const { description, default: fallback } = resolve(node, root);
  const options = branches(node, root);
  const dotted = [...prefix, ...path].join(".");
  const marked = { "data-field": dotted };
  const only = options.length === 1 ? options[0] : {};
  const item = resolve(only.items ?? only.additionalProperties, root);
  if (only.properties || item.properties) {
    const record = node["x-step"] ? step : members;
    const inner = only.properties ? record(scope, path, only) : entries(scope, path, only, item);
    // A record within a list is long and mostly optional.
    if (prefix.length)
      return h(
        "details",
        marked,
        h("summary", {}, label),
        h("div.fold", {}, h("p.help", {}, prose(description)), inner),
      );
    return h(
      "fieldset",
      marked,
      h("legend", {}, label),
      h("p.help", {}, prose(description)),
      inner,
    );
  }
  const id = uniqueId();
  const input = control(options, {
    name,
    label,
    id,
    value: valueAt(record, path),
    fallback: fallback === "" ? undefined : (fallback ?? undefined),
    hint: hints[name],
    onChange: (value) => setValue(record, path, value),
  });
  const element = h(
    "div.field",
    marked,
    h("label", { for: id }, label, unit && h("span.unit", {}, unit)),
    input,
    onSweep &&
      canSweep(dotted, options) &&
      h(
        "button.quiet.sweeper",
        {
          type: "button",
          "aria-label": `Sweep ${label}`,
          title: "Try a range of values on the trial slice",
          onclick: () => onSweep(dotted, options),
        },
        "Sweep",
      ),
    h("p.help", { id: `${id}-help` }, prose(description)),
  );
  element.querySelector(`#${id}`).setAttribute("aria-describedby", `${id}-help`);
  return element;
}

function canSweep(field, options) {
  const changesImage = /^(method|geometry|preprocess)\.(?!(beam|views|rows|columns|binning)$)/.test(
    field,
  );
  return (
    changesImage && options.every((one) => choices(one) || ["number", "integer"].includes(one.type))
  );
}

function members(scope, path, { properties }) {
  return h(
    "div.fields",
    {},
    Object.entries(properties).map(([key, node]) => field(scope, [...path, key], node)),
  );
}

/** A preprocessing step: a switch, and its parameters while it is on. */
function step(scope, path, node) {
  const stated = valueAt(scope.record, path);
  const record = typeof stated === "object" ? stated : {};
  const parameters = h("div", { hidden: !stated });
  fill(
    parameters,
    members({ root: scope.root, onSweep: scope.onSweep, record, prefix: path }, [], node),
  );
  const toggle = ({ target }) => {
    parameters.hidden = !target.checked;
    setValue(scope.record, path, target.checked ? record : undefined);
  };
  if (stated) setValue(scope.record, path, record);
  const box = h("input", { type: "checkbox", checked: Boolean(stated), onchange: toggle });
  return [h("label.switch", {}, box, "Apply"), parameters];
}

/** A list of records, or records by name, with buttons to add and remove one. */
function entries(scope, path, holder, record) {
  const byName = holder.type === "object";
  const held = Object.entries(valueAt(scope.record, path) ?? {}).map(([name, value]) => ({
    name,
    value,
  }));
  const list = h("div.stack");
  const store = () => {
    const stated = byName
      ? Object.fromEntries(held.map(({ name, value }) => [name, value]))
      : held.map(({ value }) => value);
    setValue(scope.record, path, held.length ? stated : undefined);
  };
  const entry = (item, at) => {
    const inner = {
      root: scope.root,
      record: item.value,
      prefix: [...(scope.prefix ?? []), ...path, byName ? item.name : at],
    };
    const rename = ({ target }) => {
      item.name = target.value.trim();
      store();
    };
    const title = byName
      ? h("label.inline", {}, "Name", h("input", { value: item.name, oninput: rename }))
      : h("h3", {}, `Number ${at + 1}`);
    const remove = h(
      "button.quiet",
      { type: "button", onclick: () => change(() => held.splice(at, 1)) },
      "Remove",
    );
    return h(
      "div.stack",
      { "data-field": inner.prefix.join(".") },
      h("div.spread", {}, title, remove),
      members(inner, [], record),
    );
  };
  const change = (edit) => {
    edit();
    store();
    fill(list, held.map(entry));
  };
  const freeName = (number) =>
    held.some(({ name }) => name === `${number}`) ? freeName(number + 1) : `${number}`;
  const add = () => change(() => held.push({ name: freeName(1), value: {} }));
  return [
    fill(list, held.map(entry)),
    h("div", {}, h("button", { type: "button", onclick: add }, "Add one")),
  ];
}
