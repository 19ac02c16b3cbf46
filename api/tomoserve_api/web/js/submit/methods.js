// The choice among the methods that fit the main input.

import { h } from "../core/dom.js";
import { emptyState, panel, prose } from "../core/widgets.js";

export function methodChoice(draft, onChange) {
  if (!draft.main.kind)
    return emptyState("Choose what to read", "The input can be read in more than one way.");
  if (!draft.mainRole)
    return emptyState(
      `No method starts from a ${draft.main.kind}`,
      "Give the scan or the images first, and add this as a further input.",
    );
  const option = ({ name, description, available, reason }) => {
    const text = available ? description.split("\n\n")[0] : reason;
    return h(
      "label.method",
      { title: text.replace(/\s+/g, " ") },
      h("input", {
        type: "radio",
        name: "method",
        value: name,
        checked: name === draft.method.name,
        disabled: !available,
        onchange() {
          draft.chooseMethod(name);
          onChange();
        },
      }),
      h("code", {}, name),
      h("span.help", {}, prose(text)),
    );
  };
  return panel(
    "Method",
    h(
      "div.methods",
      { role: "radiogroup", "aria-label": "Method", "data-field": "method.name" },
      draft.fitting.map(option),
    ),
  );
}
