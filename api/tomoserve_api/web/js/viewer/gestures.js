// Wheel, pointers and keys on a pane.

import { TOOLS } from "./tools.js";

const ZOOM_STEP = 1.25;
// A mouse wheel's notch is at least this; a touchpad sends many smaller steps.
const WHEEL_NOTCH = 40;

export const KEY_HELP = "Wheel: slice. Ctrl + wheel: zoom. Shift + drag: pan. Esc: clear marks.";

/** `planes` are what the keys may choose from. */
export function bindGestures(pane, view, planes) {
  const whenShown = (handle) => (event) => {
    if (!pane.slice) return;
    pane.lead();
    handle(event);
  };
  pane.element.addEventListener("wheel", whenShown(wheel(pane, view)), { passive: false });
  pane.element.addEventListener("pointerdown", whenShown(pointers(pane, view)));
  pane.element.addEventListener(
    "keydown",
    whenShown((event) => {
      const acts = keys(event.shiftKey, view, planes);
      const act = acts[event.key] ?? acts[event.key.toLowerCase()];
      if (!act || event.target !== pane.element || event.ctrlKey || event.metaKey || event.altKey)
        return;
      event.preventDefault();
      act();
    }),
  );
}

function wheel(pane, view) {
  let travel = 0;
  return (event) => {
    event.preventDefault();
    const delta = event.deltaY * (event.deltaMode ? WHEEL_NOTCH : 1);
    if (event.ctrlKey || event.metaKey || view.count === 1) {
      view.zoomBy(ZOOM_STEP ** (-delta / 100), offCentre(pane, event));
    } else if (Math.abs((travel += delta)) >= WHEEL_NOTCH) {
      view.goTo(view.index - Math.sign(travel));
      travel = 0;
    }
  };
}

/** One pointer works the tool. A second finger takes that back, and the two zoom and pan. */
function pointers(pane, view) {
  const down = new Map();
  let drag = null;
  const pinch = (before, after) => {
    const [[from, wasApart], [to, apart]] = [spread(before), spread(after)];
    const { width, height } = pane.frame();
    view.panBy((to.clientX - from.clientX) / width, (to.clientY - from.clientY) / height);
    if (wasApart) view.zoomBy(apart / wasApart, offCentre(pane, to));
  };
  return (start) => {
    if (start.button > 1) return;
    drag?.undo?.();
    down.set(start.pointerId, start);
    const tool = start.button === 1 || start.shiftKey ? "pan" : view.tool;
    drag = down.size === 1 ? TOOLS[tool].begin(pane, view, start) : null;
    const move = (event) => {
      const before = [...down.values()];
      down.set(event.pointerId, event);
      if (down.size === 2) pinch(before, [...down.values()]);
      else drag?.move(event);
    };
    track(pane.element, start, move, ({ type }) => {
      down.delete(start.pointerId);
      drag?.[type === "pointerup" ? "end" : "undo"]?.();
      drag = null;
    });
  };
}

/** The middle between two pointers, and their distance. */
function spread([a, b]) {
  const middle = { clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2 };
  return [middle, Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY)];
}

/** How far a pointer is from the pane's middle, in widths and heights of the image. */
function offCentre(pane, event) {
  const [[x, y], { width, height }] = [pane.locate(event), pane.frame()];
  return [(x - pane.element.clientWidth / 2) / width, (y - pane.element.clientHeight / 2) / height];
}

/** Call `onMove` until the pointer that went down in `start` is lifted, then `onEnd`. */
export function track(element, start, onMove, onEnd) {
  const lifted = new AbortController();
  const { signal } = lifted;
  element.setPointerCapture(start.pointerId);
  element.addEventListener(
    "pointermove",
    (event) => event.pointerId === start.pointerId && onMove(event),
    { signal },
  );
  for (const type of ["pointerup", "pointercancel"])
    element.addEventListener(
      type,
      (event) => {
        if (event.pointerId !== start.pointerId) return;
        lifted.abort();
        onEnd?.(event);
      },
      { signal },
    );
}

function keys(shifted, view, planes) {
  const phases = Math.max(1, view.phases.length);
  const step = (by) => () => view.goTo(view.index + by);
  const turn = (by) => () => view.set({ phase: (view.phase + by + phases) % phases });
  const pan = (x, y) => () => view.panBy((0.1 * x) / view.zoom, (0.1 * y) / view.zoom);
  return {
    ArrowUp: shifted ? pan(0, 1) : step(1),
    ArrowDown: shifted ? pan(0, -1) : step(-1),
    ArrowLeft: shifted ? pan(1, 0) : turn(-1),
    ArrowRight: shifted ? pan(-1, 0) : turn(1),
    PageUp: step(10),
    PageDown: step(-10),
    Home: step(-Infinity),
    End: step(Infinity),
    "+": () => view.zoomBy(ZOOM_STEP),
    "=": () => view.zoomBy(ZOOM_STEP),
    "-": () => view.zoomBy(1 / ZOOM_STEP),
    0: () => view.zoomBy(0),
    Escape: () => view.set({ marks: {} }),
    ...Object.fromEntries(
      planes.map((plane) => [plane[0], () => view.set({ plane, linked: false })]),
    ),
  };
}
