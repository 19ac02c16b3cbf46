// One route of the API reference.

import { h } from "../core/dom.js";
import { prose } from "../core/widgets.js";
import { lazyFold, shape } from "./shapes.js";
import { trial } from "./trial.js";

export function operation(method, route, described, root) {
  const summary = [
    h("span.verb", { "data-verb": method }, method),
    h("code", {}, route),
    h("span.help", {}, described.summary),
  ];
  const content = (media = {}) =>
    Object.entries(media).map(([type, { schema }]) =>
      h("div", {}, h("span.type", {}, type), shape(schema, root)),
    );
  return lazyFold(".operation", summary, () => [
    described.description?.split("\n\n").map((paragraph) => h("p", {}, prose(paragraph))),
    described.requestBody && [h("h3", {}, "Body"), content(described.requestBody.content)],
    h("h3", {}, "Try it"),
    trial(method, route, described, root),
    h("h3", {}, "Answers"),
    Object.entries(described.responses).map(([status, answer]) =>
      h(
        "div.member",
        {},
        h("code", {}, status),
        h("div", {}, h("p", {}, prose(answer.description)), content(answer.content)),
      ),
    ),
  ]);
}
