// The API reference: every route of openapi.json, with a form to try it.

import { get } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { signIn } from "../core/session.js";
import { emptyState, prose } from "../core/widgets.js";
import { operation } from "./operation.js";

const main = document.getElementById("main");

function reference(document) {
  const groups = new Map();
  for (const [route, methods] of Object.entries(document.paths)) {
    for (const [method, described] of Object.entries(methods)) {
      const tag = described.tags?.[0] ?? "Other";
      (groups.get(tag) ?? groups.set(tag, []).get(tag)).push(
        operation(method.toUpperCase(), route, described, document),
      );
    }
  }
  const { title, version, description = "" } = document.info;
  return h(
    "div.column",
    {},
    h(
      "div.pagehead",
      {},
      h("h1", {}, `${title} ${version}`),
      h("a.button", { href: "openapi.json" }, "openapi.json"),
    ),
    description.split("\n\n").map((paragraph) => h("p", {}, prose(paragraph))),
    [...groups].map(([tag, operations]) =>
      h(
        "section.stack",
        { "aria-label": tag },
        h("h2", {}, tag),
        h("div.panel.folds", {}, operations),
      ),
    ),
  );
}

try {
  await signIn(main);
  fill(main, reference(await get("openapi.json")));
} catch (error) {
  fill(main, emptyState("The reference cannot be shown", error.message));
}
