// Labelled fields from the job's schema, and the service's refusals beside them.

import { fill, h, uniqueId } from "../core/dom.js";
import { named } from "../core/format.js";
import { branches, resolve } from "../core/schema.js";
import { notice, prose } from "../core/widgets.js";
import { control } from "./controls.js";
import { setValue, valueAt } from "./values.js";

/** The field at `path` of `job`, which it edits. `hints` are what the file states, by name. */
export function field(job, path, node, root, hints = {}) {
  const name = path.at(-1);
  const { label, unit } = named(name);
  const { description, default: fallback } = resolve(node, root);
  const options = branches(node, root);
  const marked = { "data-field": path.join(".") };
  if (options.length === 1 && options[0].properties) {
    const inner = Object.entries(options[0].properties).map(([key, child]) => field(job, [...path, key], child, root));
    return h("fieldset", marked, h("legend", {}, label), h("p.help", {}, prose(description)), h("div.fields", {}, inner));
  }
  const id = uniqueId();
  const input = control(options, {
    name,
    label,
    id,
    value: valueAt(job, path),
    fallback: fallback === "" ? undefined : (fallback ?? undefined),
    hint: hints[name],
    onChange: (value) => setValue(job, path, value),
  });
  const element = h(
    "div.field",
    marked,
    h("label", { for: id }, label, unit && h("span.unit", {}, unit)),
    input,
    h("p.help", { id: `${id}-help` }, prose(description)),
  );
  element.querySelector(`#${id}`).setAttribute("aria-describedby", `${id}-help`);
  return element;
}

/** Put each error at the closest field that `form` has, unfolding it, and the rest in `spot`. */
export function showProblem(form, spot, problem) {
  clearProblems(form);
  const places = [...form.querySelectorAll("[data-field]")].sort((a, b) => b.dataset.field.length - a.dataset.field.length);
  const unplaced = problem.errors?.length ? [] : [problem.message];
  for (const { field: name, message } of problem.errors ?? []) {
    const place = places.find(({ dataset }) => `${name}.`.startsWith(`${dataset.field}.`));
    if (!place) {
      unplaced.push(name ? `${name}: ${message}` : message);
      continue;
    }
    place.append(h("p.fault", { role: "alert" }, message));
    place.querySelector("input, select, textarea")?.setAttribute("aria-invalid", "true");
    for (let at = place; (at = at.parentElement.closest("details")); ) at.open = true;
  }
  const first = form.querySelector(".fault");
  fill(spot, unplaced.map((text) => notice("error", text)), first && notice("error", "The job was not started. See the marked field."));
  first?.parentElement.querySelector("input, select, textarea, button")?.focus({ preventScroll: true });
  first?.scrollIntoView({ block: "center" });
}

export function clearProblems(within) {
  for (const fault of within.querySelectorAll(".fault")) fault.remove();
  for (const input of within.querySelectorAll("[aria-invalid]")) input.removeAttribute("aria-invalid");
}
