// The values of a sweep below its image: point at one to see it, and click it to take it.

import { fill, h } from "../core/dom.js";
import { fieldLabel } from "../core/format.js";
import { choices } from "../core/schema.js";
import { typedNumber } from "../form/values.js";
import { around, MOST_VALUES, stepped } from "./values.js";

export function valueText(value) {
  return typeof value === "boolean" ? (value ? "yes" : "no") : String(value);
}

/**
 * `values` is null until there is a range. `onValues` gets other ones to try. The bar follows
 * `view`, whose phases are the values, until `signal` aborts.
 */
export function sweepBar(
  { field, options, values, waits },
  view,
  { onValues, onPick, onClose },
  signal,
) {
  const chips = (values ?? []).map((value, phase) => {
    const look = () => view.set({ phase });
    return h(
      "button",
      { type: "button", onpointermove: look, onfocus: look, onclick: () => onPick(value) },
      valueText(value),
    );
  });
  const shown = () => values[view.phase];
  const use = h("button.primary", { type: "button", onclick: () => onPick(shown()) });
  const follow = () => {
    chips.forEach((chip, phase) => (chip.ariaCurrent = phase === view.phase));
    fill(use, `Use ${valueText(shown())}`);
  };
  if (values) {
    view.addEventListener("change", follow, { signal });
    follow();
  }
  // Until the images are here, there is nothing to choose by.
  const picks = h("fieldset.picks", { disabled: true }, h("div.chips", {}, chips));
  use.disabled = true;
  const element = h(
    "section.panel.sweep",
    { "aria-label": "Sweep" },
    h(
      "div.spread",
      {},
      h("h2", {}, `Sweep of ${fieldLabel(field)}`),
      h(
        "div.row",
        {},
        values && use,
        h("button.quiet", { type: "button", onclick: onClose }, "Close"),
      ),
    ),
    values
      ? picks
      : h(
          "p.help",
          {},
          waits ? "It starts once there is a trial slice." : "Give the values to try.",
        ),
    !options.every(choices) && range(values, options, shown, onValues),
  );
  return { element, enable: (ready) => (picks.disabled = use.disabled = !ready) };
}

function range(values, options, shown, onValues) {
  const steps = (values ?? [])
    .slice(1)
    .map((value, at) => Number((value - values[at]).toPrecision(6)));
  const step = new Set(steps).size === 1 ? steps[0] : undefined;
  const inputs = [values?.[0], values?.at(-1), step].map((value) =>
    h("input", { value: value ?? "" }),
  );
  const fault = h("p.fault", { role: "alert" });
  const send = (event) => {
    event.preventDefault();
    const [first, last, typed] = inputs.map((input) => typedNumber(input.value));
    const next = stepped(first, last, typed ?? (last - first) / 10, options);
    if (next) onValues(next);
    else fill(fault, `Give a range of 1 to ${MOST_VALUES} values that this setting allows.`);
  };
  const again = (label, factor) =>
    h(
      "button",
      { type: "button", onclick: () => onValues(around(shown(), factor * step, options)) },
      label,
    );
  return h(
    "form.buttons",
    { onsubmit: send },
    ["From", "To", "Step"].map((label, at) => h("label.inline", {}, label, inputs[at])),
    h("button", {}, "Try"),
    step && [again("Finer", 1 / 4), again("Wider", 4)],
    fault,
  );
}
