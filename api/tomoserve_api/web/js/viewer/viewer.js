// Panes that scroll, zoom and window together.

import { poll } from "../core/api.js";
import { fill, h, oncePerFrame } from "../core/dom.js";
import { fieldLabel } from "../core/format.js";
import { select, troubleSpot } from "../core/widgets.js";
import { sliders, toolbar, windowBar } from "./controls.js";
import { bindGestures, KEY_HELP } from "./gestures.js";
import { Pane } from "./pane.js";
import { profileChart } from "./profile.js";
import { PLANES, View } from "./view.js";
import { wipeHandle } from "./wipe.js";

const MEASURING = ["window", "pan", "ruler", "region"];

/**
 * A layout has a list of sources for each pane: one source, or a before and an after. `show`
 * changes it and keeps the view. `result` is a job's, and says which planes and phases there are.
 *
 * The options are the caller's own `menu` for the toolbar; the `tools`, of which the first is in
 * hand; and `compact`, for a small picture without controls for zoom and window.
 */
export function viewer(layout, result, signal, { menu, compact, tools = MEASURING } = {}) {
  const view = new View();
  const projections = (view.projections = result.kind === "scan");
  const stack = result.shape.at(-3) > 1 ? PLANES : ["axial"];
  const planes = projections ? ["axial", "coronal"] : stack;
  if (projections && result.shape[1] < 16) view.plane = "coronal"; // so few rows show nothing
  Object.assign(view, phasesOf(result), { tool: tools[0] });
  const area = h("div.panes");
  const panes = [];
  let linked = false;

  const show = (sourceLists) => {
    layout = sourceLists;
    const own = linked ? PLANES : [undefined];
    const built = layout.flatMap((sources) => own.map((plane) => new Pane(view, sources, plane)));
    panes.splice(0, panes.length, ...built);
    for (const pane of panes) {
      bindGestures(pane, view, planes);
      if (pane.sources.length > 1) pane.element.append(wipeHandle(pane, view));
    }
    const focused = area.contains(document.activeElement);
    Object.assign(area.dataset, { linked, rows: layout.length });
    fill(
      area,
      panes.map((pane) => pane.element),
    );
    view.set({ plane: view.plane, front: panes.find((pane) => pane.plane === view.plane) });
    if (focused) view.front.element.focus();
  };
  const [trouble, onTrouble] = troubleSpot();
  const element = h(
    compact ? "section.viewer.compact" : "section.viewer",
    { "aria-label": projections ? "Projections" : "Images" },
    toolbar(view, planes, planes.length === 3 ? ["locate", ...tools] : tools, menu),
    trouble,
    area,
    profileChart(view, panes),
    sliders(view),
    !compact && [windowBar(view), h("p.help.keys", {}, KEY_HELP)],
  );
  view.addEventListener("change", () => {
    if (view.linked === linked) return;
    linked = view.linked;
    if (linked || view.tool === "locate") view.tool = linked ? "locate" : tools[0];
    show(layout);
  });
  view.addEventListener(
    "change",
    oncePerFrame(() => panes.forEach((pane) => pane.draw())),
  );
  view.addEventListener("move", loader(view, panes, { every: 1000, signal, onTrouble }));
  show(layout);
  return { element, area, show, view };
}

/** A viewer with a menu of `views`, which maps names to layouts. */
export function viewerOf(views, result, signal) {
  const menu = select(
    [...views.keys()].map((name) => [name, name]),
    {
      "aria-label": "What to show",
      onchange: () => shown.show(views.get(menu.value)),
    },
  );
  const shown = viewer(views.get(menu.value), result, signal, { menu: views.size > 1 && menu });
  return shown;
}

/** The phases of a sweep are labelled "field=value". */
function phasesOf({ shape, phases }) {
  if (shape.length < 4) return {};
  const labels = Array.from({ length: shape[0] }, (_, at) => phases?.[at] ?? String(at));
  const [swept, field] = /^(\w+\.[\w.]+)=/.exec(labels[0]) ?? [""];
  const values = labels.map((label) => label.slice(swept.length));
  return { phases: values, phaseName: field ? fieldLabel(field) : "Phase" };
}

/** One request at a time for each pane: a fast scroll skips the slices that it has passed. */
function loader(view, panes, polling) {
  let [stale, busy] = [false, false];
  const load = async () => {
    const { positions, phase } = view;
    const fetchFor = ({ plane, sources }) =>
      Promise.all(sources.map((one) => one.slice(plane, positions[plane], phase, polling.signal)));
    const shown = [...panes];
    const slices = await Promise.all(shown.map(fetchFor));
    shown.forEach((pane, at) => (pane.slices = slices[at]));
    // The deepest stack counts, so that each of its slices can be reached.
    const rising = slices.flat().toSorted((a, b) => a.count - b.count);
    view.set({
      counts: {
        ...view.counts,
        ...Object.fromEntries(rising.map(({ plane, count }) => [plane, count])),
      },
    });
    return false;
  };
  return async () => {
    stale = true;
    if (busy) return;
    for (busy = true; stale;) {
      stale = false;
      await poll(load, polling);
    }
    busy = false;
  };
}
