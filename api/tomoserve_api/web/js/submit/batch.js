// Many inputs under one form: a job for each.

import { h } from "../core/dom.js";
import { count } from "../core/format.js";
import { notice, panel, select } from "../core/widgets.js";

// Each scan finds its own, unless the form states it.
const OWN = { axis_column: "centre of rotation", axis_tilt_deg: "axis tilt" };

export function batchPanel(draft, onChange, signal) {
  const menu = select(
    draft.batch.map(({ dataset }, at) => [at, dataset.name]),
    {
      id: "shown-input",
      value: draft.batch.indexOf(draft.main),
      async onchange() {
        const [{ series, ...layout }, next] = [draft.main.choices, draft.batch[menu.value]];
        // Where the layout does not fit it, its trial or its job will say so.
        if (Object.keys(layout).length)
          await next.choose({ ...layout, ...next.choices }, signal).catch(() => {});
        if (signal.aborted) return;
        draft.main = next;
        onChange();
      },
    },
  );
  return panel(
    `Batch of ${draft.batch.length}`,
    h(
      "div.field",
      {},
      h("label", { for: menu.id }, "Shown here"),
      menu,
      h("p.help", {}, "Each runs as a job of its own, with these settings."),
    ),
  );
}

/** A warning for each value that belongs to one scan, and would be used for them all. */
export function sharedValues({ batch, job }) {
  if (batch.length < 2) return [];
  return Object.entries(OWN)
    .filter(([name]) => typeof job.geometry?.[name] === "number")
    .map(([name, words]) =>
      notice(
        "warning",
        `All ${batch.length} scans get the ${words} ${job.geometry[name]}. Empty that field, and each finds its own.`,
      ),
    );
}

/** Gives `{input, problem}` for each input that is refused. The others leave the batch. */
export async function startEach(draft, submit, onProgress) {
  const [inputs, refused] = [draft.batch, []];
  const jobs = inputs.map((input) => structuredClone(draft.jobFor(input)));
  for (const [at, input] of inputs.entries()) {
    onProgress(`Starting ${at + 1} of ${count(inputs.length, "job")}…`);
    await submit(jobs[at]).catch((problem) => refused.push({ input, problem }));
  }
  if (refused.length && refused.length < inputs.length)
    draft.take(refused.map(({ input }) => input));
  return refused;
}
