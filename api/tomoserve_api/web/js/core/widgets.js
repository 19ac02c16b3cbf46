// Small pieces that every page uses.

import { fill, h } from "./dom.js";
import { brief, named, sentence } from "./format.js";

export function panel(title, ...children) {
  return h("section.panel", { "aria-label": title }, h("h2", {}, title), children);
}

export function folded(title, ...children) {
  return h("details", {}, h("summary", {}, title), h("div.fold", {}, children));
}

/** `kind` is "error", "warning" or "info". */
export function notice(kind, ...children) {
  return h(`div.notice.${kind}`, { role: kind === "error" ? "alert" : "status" }, children);
}

export function emptyState(title, ...children) {
  return h(
    "div.empty",
    {},
    h("strong", {}, title),
    children.map((child) => h("p", {}, child)),
  );
}

export function badge(state) {
  return h("span.badge", { "data-state": state }, sentence(state));
}

/** A place for `poll`'s trouble, and the function that fills it. */
export function troubleSpot() {
  const element = h("div");
  const show = (problem) => {
    const text = problem ? `${problem.message}${problem.passing ? " Trying again…" : ""}` : "";
    if (text !== element.textContent)
      fill(element, text && notice(problem.passing ? "warning" : "error", text));
  };
  return [element, show];
}

/** A button that waits for `work`, and shows its failure in `spot`. */
export function action(selector, label, spot, work) {
  const button = h(`button${selector}`, { type: "button" }, label);
  button.addEventListener("click", async () => {
    if (button.ariaBusy === "true") return; // not `disabled`, which would drop the focus
    button.ariaBusy = "true";
    fill(spot);
    try {
      await work();
    } catch (error) {
      if (error.name !== "AbortError") fill(spot, notice("error", error.message));
    } finally {
      button.ariaBusy = "false";
    }
  });
  return button;
}

/** A select of `[value, label]` pairs. */
export function select(options, attributes = {}) {
  return h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value }, label)),
  );
}

/** Fields by their JSON names, as labels and values with units. */
export function facts(values) {
  const stated = Object.entries(values).filter(
    ([, value]) => value !== null && value !== undefined && brief(value),
  );
  return h(
    "dl.facts",
    {},
    stated.map(([name, value]) => {
      const { label, unit } = named(name);
      return [h("dt", {}, label), h("dd", {}, brief(value), unit && ` ${unit}`)];
    }),
  );
}

/** A docstring: `code` is marked, and all else is text. */
export function prose(text = "") {
  return text
    .replace(/\s+/g, " ")
    .split("`")
    .map((part, at) => (at % 2 ? h("code", {}, part) : part));
}

export function table(headings, body) {
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      headings.map((text) => h("th", { scope: "col" }, text)),
    ),
  );
  return h("div.scroll", {}, h("table", {}, head, body));
}
