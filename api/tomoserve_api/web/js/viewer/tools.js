// What a drag on an image does. A tool's `begin` gets the pane, the view and the pointer's first
// event, and gives `move`, `end`, and `undo` for when the drag turns out to be a pinch.

import { crossing } from "./view.js";

// Dragging this many pixels doubles the window's width, or moves its level by one width.
const WINDOW_PIXELS = 250;
// A drag shorter than this is a click, which removes a mark.
const CLICK_PIXELS = 4;

function windowing(pane, view, start) {
  const { level, width } = view.windowFor(pane.slice);
  const move = ({ clientX, clientY }) =>
    view.setWindow(
      pane.slice,
      level + (width * (clientY - start.clientY)) / WINDOW_PIXELS,
      width * 2 ** ((clientX - start.clientX) / WINDOW_PIXELS),
    );
  return { move, undo: () => move(start) };
}

function panning(pane, view, last) {
  const move = (event) => {
    const { width, height } = pane.frame();
    view.panBy((event.clientX - last.clientX) / width, (event.clientY - last.clientY) / height);
    last = event;
  };
  return { move };
}

/** Moves the other planes to the pointer. The view emits "locate" once it is lifted. */
function locating(pane, view, start) {
  const { positions } = view;
  const move = (event) => {
    const [[x, y], [down, across]] = [pane.nearest(event), crossing(pane.slice.plane)];
    view.place({ [down]: pane.slice.lastOnTop ? 1 - y : y, [across]: x });
  };
  move(start);
  const end = () => view.dispatchEvent(new CustomEvent("locate", { detail: pane.slice.plane }));
  return { move, end, undo: () => view.set({ positions }) };
}

/** Leaves a mark under `name`. The view emits an event of that name once it is drawn. */
function drawing(name) {
  return (pane, view, start) => {
    const [{ marks }, from] = [view, pane.nearest(start)];
    let mark = null;
    const show = () => view.set({ marks: { ...marks, [name]: mark } });
    return {
      move(event) {
        const far = Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY);
        mark =
          far < CLICK_PIXELS ? null : { plane: pane.slice.plane, from, to: pane.nearest(event) };
        show();
      },
      end() {
        show();
        if (mark) view.dispatchEvent(new CustomEvent(name, { detail: mark }));
      },
      undo: () => view.set({ marks }),
    };
  };
}

export const TOOLS = {
  locate: { label: "Locate", help: "Click to move the other planes there", begin: locating },
  window: { label: "Window", help: "Drag across for width, down for level", begin: windowing },
  pan: { label: "Pan", help: "Drag the zoomed image", begin: panning },
  ruler: {
    label: "Ruler",
    help: "Draw a line, for its length and profile",
    begin: drawing("ruler"),
  },
  region: {
    label: "Region",
    help: "Draw an ellipse, for its mean and deviation",
    begin: drawing("region"),
  },
  crop: { label: "Crop", help: "Draw the box to reconstruct", begin: drawing("crop") },
};
