// Wheel, drag and keys on a pane.

const ZOOM_STEP = 1.25;
// Dragging this many pixels doubles the window's width, or moves its level by one width.
const WINDOW_PIXELS = 250;
// A mouse wheel's notch is at least this; a touchpad sends many smaller steps.
const WHEEL_NOTCH = 40;

export const KEY_HELP =
  "Wheel or ↑ ↓: slice. Drag: window. Shift + drag: pan. Ctrl + wheel or + −: zoom. 0: fit. A C S: plane.";

/** `planes` are what the keys may choose from. */
export function bindGestures(pane, view, planes) {
  const whenShown = (handle) => (event) => pane.slice && handle(event);
  pane.element.addEventListener("wheel", whenShown(wheel(pane, view)), { passive: false });
  pane.element.addEventListener(
    "pointerdown",
    whenShown((event) => drag(event, pane, view)),
  );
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
      const [x, y] = pane.locate(event);
      const { width, height } = pane.frame();
      const about = [
        (x - pane.element.clientWidth / 2) / width,
        (y - pane.element.clientHeight / 2) / height,
      ];
      view.zoomBy(ZOOM_STEP ** (-delta / 100), about);
    } else if (Math.abs((travel += delta)) >= WHEEL_NOTCH) {
      view.goTo(view.index - Math.sign(travel));
      travel = 0;
    }
  };
}

function drag(start, pane, view) {
  if (start.button > 1) return;
  const panning = start.button === 1 || start.shiftKey || view.tool === "pan";
  let last = start;
  track(pane.element, start, (event) => {
    const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
    last = event;
    if (panning) {
      const { width, height } = pane.frame();
      view.panBy(dx / width, dy / height);
    } else {
      const { level, width } = view.windowFor(pane.slice);
      view.setWindow(
        pane.slice,
        level + (width * dy) / WINDOW_PIXELS,
        width * 2 ** (dx / WINDOW_PIXELS),
      );
    }
  });
}

/** Call `onMove` until the pointer that went down in `start` is lifted. */
export function track(element, start, onMove) {
  const lifted = new AbortController();
  const { signal } = lifted;
  element.setPointerCapture(start.pointerId);
  element.addEventListener(
    "pointermove",
    (event) => event.pointerId === start.pointerId && onMove(event),
    { signal },
  );
  for (const type of ["pointerup", "pointercancel"])
    element.addEventListener(type, () => lifted.abort(), { signal });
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
    ...Object.fromEntries(planes.map((plane) => [plane[0], () => view.set({ plane })])),
  };
}
