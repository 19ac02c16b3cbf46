// Panes that scroll, zoom and window together.

import { poll } from "../core/api.js";
import { fill, h, oncePerFrame } from "../core/dom.js";
import { troubleSpot } from "../core/widgets.js";
import { sliders, toolbar } from "./controls.js";
import { bindGestures, KEY_HELP } from "./gestures.js";
import { Pane } from "./pane.js";
import { PLANES, View } from "./view.js";
import { wipeHandle } from "./wipe.js";

/**
 * A layout has a list of sources for each pane: one source, or a before and an after. `show`
 * changes it and keeps the view. `result` is a job's, and says which planes and phases there are.
 * `menu` is the caller's own control, for the toolbar.
 */
export function viewer(layout, result, signal, menu) {
  const view = new View();
  const projections = (view.projections = result.kind === "scan");
  const stack = result.shape.at(-3) > 1 ? PLANES : ["axial"];
  const planes = projections ? ["axial", "coronal"] : stack;
  if (projections && result.shape[1] < 16) view.plane = "coronal"; // so few rows show nothing
  view.phases = phaseLabels(result);
  const area = h("div.panes");
  const panes = [];

  const show = (sourceLists) => {
    panes.splice(0, panes.length, ...sourceLists.map((sources) => new Pane(view, sources)));
    for (const pane of panes) {
      bindGestures(pane, view, planes);
      if (pane.sources.length > 1) pane.element.append(wipeHandle(pane, view));
    }
    fill(
      area,
      panes.map((pane) => pane.element),
    );
    view.set({ plane: view.plane });
  };
  const [trouble, onTrouble] = troubleSpot();
  const element = h(
    "section.viewer",
    { "aria-label": "Images" },
    toolbar(view, planes, menu),
    trouble,
    area,
    sliders(view),
    h("p.help", {}, KEY_HELP),
  );
  view.addEventListener(
    "change",
    oncePerFrame(() => panes.forEach((pane) => pane.draw())),
  );
  view.addEventListener("move", loader(view, panes, { every: 1000, signal, onTrouble }));
  show(layout);
  return { element, show };
}

function phaseLabels({ shape, phases }) {
  if (shape.length < 4) return [];
  return Array.from({ length: shape[0] }, (_, phase) => phases?.[phase] ?? String(phase));
}

/** One request at a time for each source: a fast scroll skips the slices that it has passed. */
function loader(view, panes, polling) {
  let [stale, busy] = [false, false];
  const load = async () => {
    const { plane, positions, phase } = view;
    const fetchFor = (source) => source.slice(plane, positions[plane], phase, polling.signal);
    const shown = [...panes];
    const slices = await Promise.all(shown.map((pane) => Promise.all(pane.sources.map(fetchFor))));
    shown.forEach((pane, at) => (pane.slices = slices[at]));
    // The deepest stack leads, so that each of its slices can be reached.
    const lead = shown.map((pane) => pane.slice).reduce((a, b) => (b.count > a.count ? b : a));
    view.set({ lead });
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
