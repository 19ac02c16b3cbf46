// The toolbar above the panes, and the sliders and the window below them. Each follows the view.

import { fill, h } from "../core/dom.js";
import { number, sentence } from "../core/format.js";
import { select } from "../core/widgets.js";
import { typedNumber } from "../form/values.js";
import { histogram } from "./histogram.js";
import { quantity } from "./measures.js";
import { TOOLS } from "./tools.js";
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

/** Buttons of which one is pressed. An option has the `changes` to the view that press it. */
function segments(view, label, options) {
  const segment = ({ label, help, changes }) => {
    const button = h(
      "button",
      { type: "button", title: help, onclick: () => view.set(changes) },
      label,
    );
    const holds = () => Object.entries(changes).every(([name, value]) => view[name] === value);
    view.addEventListener("change", () => (button.ariaPressed = holds()));
    return button;
  };
  return h("div.segments", { role: "group", "aria-label": label }, options.map(segment));
}

export function toolbar(view, planes, tools, menu) {
  const choices = planes.map((plane) => ({
    label: view.projections ? PROJECTION_PLANES[plane] : sentence(plane),
    changes: { plane, linked: false },
  }));
  if (planes.length === 3) choices.push({ label: "All three", changes: { linked: true } });
  const zoom = (label, text, factor) =>
    h("button", { type: "button", "aria-label": label, onclick: () => view.zoomBy(factor) }, text);
  const kit = segments(
    view,
    "What dragging does",
    tools.map((tool) => ({ ...TOOLS[tool], changes: { tool } })),
  );
  kit.classList.add("tools");
  if (planes.length === 3)
    following(view, kit.firstChild, (locate) => (locate.hidden = !view.linked));
  return h(
    "div.toolbar",
    {},
    h("div.group", {}, menu, planes.length > 1 && segments(view, "Plane", choices)),
    kit,
    h(
      "div.segments.zoom",
      { role: "group", "aria-label": "Zoom" },
      zoom("Zoom out", "−", 1 / 1.5),
      following(view, zoom("Fit the image", "1×", 0), (button) =>
        fill(button, `${number(view.zoom, 2)}×`),
      ),
      zoom("Zoom in", "+", 1.5),
    ),
  );
}

export function windowBar(view) {
  return h(
    "div.toolbar.windowbar",
    {},
    presets(view),
    windowField(view, "W", "width"),
    windowField(view, "L", "level"),
    histogram(view),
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
      option.disabled = option.value in PRESETS && view.lead.scale !== "HU";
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
    input.style.setProperty("--digits", input.value.length);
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
  return [
    slider(
      view,
      "Slice",
      (index) => view.goTo(index),
      () => ({ noun: view.noun(), count: view.count, value: view.index, text: String(view.index) }),
    ),
    slider(
      view,
      view.phases.length ? view.phaseName : "Swept value",
      (phase) => view.set({ phase }),
      () => ({
        noun: view.phaseName,
        count: view.phases.length,
        value: view.phase,
        text: view.phases[view.phase],
      }),
    ),
  ];
}
