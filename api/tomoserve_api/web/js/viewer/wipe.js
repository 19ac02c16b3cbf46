// The handle that divides a pane into before and after.

import { h } from "../core/dom.js";
import { track } from "./gestures.js";
import { clamp } from "./view.js";

const STEPS = { ArrowLeft: -0.02, ArrowRight: 0.02, Home: -1, End: 1 };

export function wipeHandle(pane, view) {
  const move = (wipe) => view.set({ wipe: clamp(wipe, 0, 1) });
  const handle = h(
    "div.wipe",
    {
      role: "slider",
      tabindex: 0,
      "aria-label": "Before and after wipe",
      "aria-valuemin": 0,
      "aria-valuemax": 100,
      onpointerdown(start) {
        start.stopPropagation();
        track(handle, start, (event) => move(pane.locate(event)[0] / pane.element.clientWidth));
      },
      onkeydown(event) {
        if (!(event.key in STEPS)) return;
        event.preventDefault();
        move(view.wipe + STEPS[event.key]);
      },
    },
    h("span", { "aria-hidden": true }, "‹ ›"),
  );
  const place = () => {
    handle.style.left = `${100 * view.wipe}%`;
    handle.ariaValueNow = Math.round(100 * view.wipe);
  };
  view.addEventListener("change", place);
  place();
  return handle;
}
