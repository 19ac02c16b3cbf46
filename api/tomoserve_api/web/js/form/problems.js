// The service's refusals, beside the fields that they name.

import { fill, h } from "../core/dom.js";
import { notice } from "../core/widgets.js";
import { hasDoubtfulComma } from "./values.js";

/** Put each error at the closest field that `form` has, unfolding it, and the rest in `spot`. */
export function showProblem(form, spot, problem, labelled) {
  clearProblems(form);
  const places = [...form.querySelectorAll("[data-field]")].sort(
    (a, b) => b.dataset.field.length - a.dataset.field.length,
  );
  const unplaced = problem.errors?.length ? [] : [labelled(problem.message)];
  for (const { field: name, message } of problem.errors ?? []) {
    const place = places.find(({ dataset }) => `${name}.`.startsWith(`${dataset.field}.`));
    if (!place) {
      unplaced.push(labelled(name ? `${name}: ${message}` : message));
      continue;
    }
    place.append(h("p.fault", { role: "alert" }, doubt(place) ?? labelled(message)));
    place.querySelector("input, select, textarea")?.setAttribute("aria-invalid", "true");
    for (let at = place; (at = at.parentElement.closest("details"));) at.open = true;
  }
  const first = form.querySelector(".fault");
  fill(
    spot,
    unplaced.map((text) => notice("error", text)),
    first && notice("error", "The job was not started. See the marked field."),
  );
  first?.parentElement
    .querySelector("input, select, textarea, button")
    ?.focus({ preventScroll: true });
  first?.scrollIntoView({ block: "center" });
}

/** The service only sees text that is no number, where the page knows why it was left as text. */
function doubt(place) {
  const typed = [...place.querySelectorAll("input")].map((input) => input.value.trim());
  const text = place.matches(".field") && typed.find(hasDoubtfulComma);
  if (!text) return null;
  return `${text} can be read in two ways. Write ${Number(text.replace(",", "."))} or ${text.replace(",", "")}.`;
}

export function clearProblems(within) {
  for (const fault of within.querySelectorAll(".fault")) fault.remove();
  for (const input of within.querySelectorAll("[aria-invalid]"))
    input.removeAttribute("aria-invalid");
}
