// The toolbar above the panes and the sliders below them. Each follows the view.

import { fill, h } from "../core/dom.js";
import { number, sentence } from "../core/format.js";
import { select } from "../core/widgets.js";
import { typedNumber } from "../form/values.js";
import { quantity } from "./pane.js";
import { automaticWindow } from "./view.js";

// Level and width in HU.
const PRESETS = {
  "Soft tissue": [40, 400],
  Brain: [40, 80],
  Liver: [60, 160],
  Lung: [-600, 1500],
  Bone: [400, 1800],
  Teeth: [1000, 4000],
};
const PROJECTION_PLANES = { axial: "Views", coronal: "Sinograms" };

function following(view, element, update) {
  view.addEventListener("change", () => view.lead && update(element));
  return element;
}

/** Buttons of which one is pressed: the one whose value the view has under `name`. */
function segments(view, name, label, options) {
  return h(
    "div.segments",
    { role: "group", "aria-label": label },
    options.map(([value, text]) => {
      const button = h(
        "button",
        { type: "button", onclick: () => view.set({ [name]: value }) },
        text,
      );
      return following(view, button, () => (button.ariaPressed = view[name] === value));
    }),
  );
}

export function toolbar(view, planes, menu) {
  const names = planes.map((plane) => [
    plane,
    view.projections ? PROJECTION_PLANES[plane] : sentence(plane),
  ]);
  const zoom = (label, text, factor) =>
    h("button", { type: "button", "aria-label": label, onclick: () => view.zoomBy(factor) }, text);
  return h(
    "div.toolbar",
    {},
    menu,
    planes.length > 1 && segments(view, "plane", "Plane", names),
    h(
      "div.group",
      {},
      presets(view),
      windowField(view, "W", "width"),
      windowField(view, "L", "level"),
    ),
    segments(view, "tool", "What dragging does", [
      ["window", "Window"],
      ["pan", "Pan"],
    ]),
    h(
      "div.segments",
      { role: "group", "aria-label": "Zoom" },
      zoom("Zoom out", "−", 1 / 1.5),
      following(view, zoom("Fit the image", "1×", 0), (button) =>
        fill(button, `${number(view.zoom, 2)}×`),
      ),
      zoom("Zoom in", "+", 1.5),
    ),
  );
}

function presets(view) {
  const options = [
    ["", "Window…"],
    ["auto", "Automatic"],
    ...Object.keys(PRESETS).map((name) => [name, name]),
  ];
  let chosen = null;
  const menu = select(options, {
    "aria-label": "Window preset",
    onchange() {
      if (!menu.value || !view.lead) return;
      const { level, width } = automaticWindow(view.lead);
      chosen = PRESETS[menu.value] ?? [level, width];
      view.setWindow(view.lead, ...chosen);
    },
  });
  return following(view, menu, () => {
    const { level, width } = view.windowFor(view.lead);
    if (level !== chosen?.[0] || width !== chosen[1]) menu.value = "";
    for (const option of menu.options)
      option.disabled = option.value in PRESETS && view.lead.unit !== "HU";
  });
}

function windowField(view, letter, name) {
  const input = h("input", {
    "aria-label": `Window ${name}`,
    onchange() {
      if (!view.lead) return;
      const { level, width } = { ...view.windowFor(view.lead), [name]: typedNumber(input.value) };
      shown = null; // so that text which is not taken gives way to the value in use
      view.setWindow(view.lead, level, width);
    },
  });
  let shown = null;
  following(view, input, () => {
    // A slice that arrives meanwhile must not overwrite what is being typed.
    const window = view.windowFor(view.lead);
    if (window === shown && document.activeElement === input) return;
    shown = window;
    input.value = quantity(window[name], view.lead.unit);
  });
  return h("label.inline", {}, letter, input);
}

function slider(view, label, onInput, state) {
  const input = h("input", {
    type: "range",
    min: 0,
    step: 1,
    "aria-label": label,
    oninput: () => onInput(input.valueAsNumber),
  });
  const [name, output] = [h("span"), h("output")];
  return following(view, h("div.slider", { hidden: true }, name, input, output), (row) => {
    const { noun = label, count, value, text } = state();
    fill(name, noun);
    row.hidden = count < 2;
    Object.assign(input, { max: count - 1, value, ariaValueText: text });
    fill(output, text);
  });
}

export function sliders(view) {
  const { phases } = view;
  return [
    slider(
      view,
      "Slice",
      (index) => view.goTo(index),
      () => ({ noun: view.noun(), count: view.count, value: view.index, text: String(view.index) }),
    ),
    slider(
      view,
      "Phase",
      (phase) => view.set({ phase }),
      () => ({ count: phases.length, value: view.phase, text: phases[view.phase] }),
    ),
  ];
}
