// Settings under a name. They are kept in this browser, apart for each owner.

import { fill, h } from "../core/dom.js";
import { session } from "../core/session.js";
import { action, notice, panel, select } from "../core/widgets.js";

const FORMAT_VERSION = 1;
const place = () => `tomoserve.settings.${session.owner ?? ""}`;

function load() {
  try {
    return new Map(JSON.parse(localStorage.getItem(place())).saved);
  } catch {
    return new Map();
  }
}

function change(edit) {
  const saved = load();
  edit(saved);
  localStorage.setItem(
    place(),
    JSON.stringify({ format_version: FORMAT_VERSION, saved: [...saved] }),
  );
}

/** `onApply` follows once the draft has taken saved settings. */
export function savedSettings(draft, onApply) {
  const [spot, list] = [h("div"), h("div.row")];
  const name = h("input", {
    "aria-label": "Name of these settings",
    placeholder: "A name for these settings",
    maxlength: 80,
  });
  const apply = (chosen) => {
    const settings = load().get(chosen);
    if (!settings) return;
    name.value = chosen;
    if (!draft.fitting.some((method) => method.name === settings.method.name))
      return fill(
        spot,
        notice(
          "error",
          `These settings are for ${settings.method.name}, which does not take this input.`,
        ),
      );
    fill(spot);
    draft.settings = settings;
    onApply();
  };
  const show = (value = "") => {
    const names = [...load().keys()].sort();
    const menu = select([["", "Load…"], ...names.map((one) => [one, one])], {
      "aria-label": "Load saved settings",
      value,
      onchange: () => apply(menu.value),
    });
    const forget = action(".quiet", "Forget", spot, () => {
      if (!menu.value) throw new Error("Load the settings that are to be forgotten.");
      change((saved) => saved.delete(menu.value));
      show();
    });
    list.hidden = !names.length;
    fill(list, menu, forget);
  };
  const save = action("", "Save", spot, () => {
    const typed = name.value.trim();
    if (!typed) throw new Error("Give the settings a name.");
    change((saved) => saved.set(typed, draft.settings));
    show(typed);
    fill(spot, h("p.help", { role: "status" }, "Saved in this browser."));
  });
  name.addEventListener("keydown", ({ key }) => key === "Enter" && save.click());
  show();
  return panel("Saved settings", list, h("div.row.naming", {}, name, save), spot);
}
