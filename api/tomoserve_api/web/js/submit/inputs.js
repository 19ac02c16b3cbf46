// The inputs of a method beside its main one, each with its drop zone.

import { h } from "../core/dom.js";
import { named } from "../core/format.js";
import { folded, panel } from "../core/widgets.js";
import { inputCard } from "./card.js";
import { dropzone } from "./dropzone.js";
import { Input } from "./input.js";

export function furtherInputs(draft, onChange, signal) {
  const roles = (draft.mainRole ? draft.method.roles : []).filter(
    ({ name, several }) => several || name !== draft.mainRole,
  );
  // Where a method requires no role, those like the main input are the likely next ones.
  const free = draft.mainRole && !draft.method.roles.some(({ required }) => required);
  const shown = roles.filter(
    ({ name, kind, required }) =>
      required || draft.others[name]?.length || (free && kind === draft.main.kind),
  );
  const optional = roles.filter((role) => !shown.includes(role));

  const slot = ({ name, kind, several }) => {
    const held = (draft.others[name] ??= []);
    const change = (list) => {
      draft.others[name] = list;
      onChange();
    };
    const onUpload = async ({ datasets: [dataset] }) => {
      const input = new Input(dataset.id, dataset);
      if (input.kind !== kind) await input.choose({ kind }, signal);
      change([...held, input]);
    };
    return [
      held.map((input) =>
        inputCard(input, {
          role: name,
          signal,
          onChange,
          onRemove: () => change(held.filter((other) => other !== input)),
        }),
      ),
      (several || !held.length) &&
        h(
          "div",
          { "data-field": `inputs.${name}` },
          dropzone({ title: `Drop a ${kind} here`, signal, onUpload }),
        ),
    ];
  };
  return [
    shown.map((role) => panel(named(role.name).label, slot(role))),
    optional.length > 0 &&
      h(
        "div.panel.folds",
        {},
        optional.map((role) => folded(`${named(role.name).label} (optional)`, slot(role))),
      ),
  ];
}
