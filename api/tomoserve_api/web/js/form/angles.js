// The control for a list of angles, or a start and a step.

import { fill, h } from "../core/dom.js";
import { brief } from "../core/format.js";
import { select } from "../core/widgets.js";
import { typedNumber } from "./values.js";

/** Numbers as pasted from a script or a spreadsheet's column, below any heading. */
export function parseAngles(text) {
  const bare = text
    .replace(/^\s*(\w+\s*=\s*)?((np\.|numpy\.)?array)?(?=[[(])/, "")
    .replace(/[[\]()]/g, " ")
    .replace(/,\s*$/, "");
  // Between digits a comma is a decimal mark, unless the list has no other separator or has points.
  const decimalCommas = !bare.includes(".") && /[\s;]/.test(bare.trim()) && !/,\d*,/.test(bare);
  const lines = bare.split(/[\r\n]+/);
  const body = lines
    .slice(
      Math.max(
        0,
        lines.findIndex((line) => /^\s*[-+−]?[.,]?\d/.test(line)),
      ),
    )
    .join("\n");
  const pointed = decimalCommas ? body.replace(/(\d),(\d)/g, "$1.$2") : body;
  return pointed
    .split(/[\s;,]+/)
    .filter(Boolean)
    .map(typedNumber);
}

export function anglesControl({ id, value, hint, onChange }) {
  const body = h("div.stack");
  const stepped = value && !Array.isArray(value) ? { ...value } : {};
  const part = (name, label) =>
    h(
      "label.inline",
      {},
      label,
      h("input", {
        value: stepped[name] ?? "",
        placeholder: name === "start" ? "0" : "",
        oninput({ target }) {
          stepped[name] = typedNumber(target.value);
          onChange({ ...stepped });
        },
      }),
    );
  const summary = h("p.help");
  const list = h("textarea", {
    rows: 3,
    "aria-label": "List of angles",
    placeholder: "Paste one angle for each view",
    value: Array.isArray(value) ? value.join("\n") : "",
    oninput: () => onChange(listed()),
  });
  const listed = () => {
    const angles = parseAngles(list.value);
    fill(summary, angles.length > 0 && `Read as ${brief(angles)}`);
    return angles.length ? angles : undefined;
  };
  const modes = {
    default: () => [undefined, []],
    steps: () => [{ ...stepped }, [h("div.row", {}, part("start", "Start"), part("step", "Step"))]],
    list: () => [listed(), [list, summary]],
  };
  const stated = hint?.count
    ? `From the file: ${hint.count}, ${brief(hint.first)} to ${brief(hint.last)}`
    : hint && "From the file";
  const mode = select(
    [
      ["default", stated ?? "Default"],
      ["steps", "Start and step"],
      ["list", "A list"],
    ],
    {
      id,
      value: value ? (Array.isArray(value) ? "list" : "steps") : "default",
      onchange() {
        const [angles, children] = modes[mode.value]();
        fill(body, children);
        onChange(angles);
      },
    },
  );
  fill(body, modes[mode.value]()[1]);
  return h("div.stack", {}, mode, body);
}
