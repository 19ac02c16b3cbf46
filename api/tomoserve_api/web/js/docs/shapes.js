// A JSON schema as a tree that unfolds on demand.

import { fill, h } from "../core/dom.js";
import { branches, choices, resolve } from "../core/schema.js";
import { prose } from "../core/widgets.js";

export function typeName(node, root) {
  return branches(node, root)
    .map((branch) => {
      if (branch.type === "boolean") return "boolean";
      if (choices(branch))
        return choices(branch)
          .map((value) => JSON.stringify(value))
          .join(" | ");
      if (branch.prefixItems)
        return `[${branch.prefixItems.map((item) => typeName(item, root)).join(", ")}]`;
      if (branch.type === "array") return `list of ${typeName(branch.items, root)}`;
      return branch.properties ? (branch.title ?? "object") : (branch.type ?? "any");
    })
    .join(" | ");
}

/** The records that a value of `node` is or holds. */
function records(node, root) {
  return branches(node, root).flatMap((branch) => {
    if (branch.properties) return [branch];
    const inner = branch.items ?? branch.additionalProperties;
    return typeof inner === "object" ? records(inner, root) : [];
  });
}

/** A `details` whose content is built when it is first opened. */
export function lazyFold(selector, summary, build) {
  const body = h("div.fold");
  const fold = h(`details${selector}`, {}, h("summary", {}, summary), body);
  fold.addEventListener("toggle", () => fill(body, build()), { once: true });
  return fold;
}

export function shape(node, root) {
  return records(node, root).map((record) =>
    lazyFold(".shape", record.title ?? "Fields", () => members(record, root)),
  );
}

function members({ description, properties, required = [] }, root) {
  return [
    description && h("p.help", {}, prose(description)),
    Object.entries(properties).map(([name, node]) => {
      const { description: help, default: fallback } = resolve(node, root);
      const plain = fallback !== undefined && typeof fallback !== "object";
      const notes = [
        typeName(node, root),
        required.includes(name) && "required",
        plain && `default ${JSON.stringify(fallback)}`,
      ];
      return h(
        "div.member",
        {},
        h("code", {}, name),
        h(
          "div",
          {},
          h("span.type", {}, notes.filter(Boolean).join(" · ")),
          h("p.help", {}, prose(help)),
          shape(node, root),
        ),
      );
    }),
  ];
}
