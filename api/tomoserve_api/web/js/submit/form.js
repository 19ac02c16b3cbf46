// The parameters of the draft's method, and the button that starts it.

import { idempotencyKey, submitJob } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { count } from "../core/format.js";
import { panel } from "../core/widgets.js";
import { clearProblems, showProblem } from "../form/problems.js";
import { sections } from "../form/sections.js";
import { sharedValues, startEach } from "./batch.js";

/**
 * The `page` has its `element`, the job's `schema` and `labelled`; `onEdit` for each changed field,
 * `onSweep` where fields can be swept, and `onRefusals` for a batch that started only in part.
 */
export function form(draft, page) {
  const content = draft.main.dataset.content;
  const { open, folds, label } = sections(
    draft.job,
    draft.method,
    content,
    page.schema,
    page.onSweep,
  );
  const many = draft.batch.length > 1;
  const caption = many ? `Start ${count(draft.batch.length, "job")}` : "Start job";
  const [spot, start] = [h("div.stack"), h("button.primary", {}, caption)];
  const shared = h("div.stack", {}, sharedValues(draft));
  // The same job keeps its key, so that pressing again after a lost answer cannot run it twice.
  const keys = new Map();
  const submit = (job) => {
    const body = JSON.stringify(job);
    if (!keys.has(body)) keys.set(body, idempotencyKey());
    return submitJob(job, keys.get(body));
  };
  const startAll = async () => {
    const total = draft.batch.length;
    const refused = await startEach(draft, submit, (text) => fill(start, text));
    if (refused.length === total) throw refused[0].problem;
    if (refused.length) page.onRefusals(total - refused.length, refused);
    else location.hash = "/jobs";
  };
  const send = async (event) => {
    event.preventDefault();
    if (start.ariaBusy === "true") return;
    start.ariaBusy = "true";
    try {
      if (many) await startAll();
      else location.hash = `/jobs/${(await submit(draft)).id}`;
    } catch (problem) {
      showProblem(page.element, spot, problem, page.labelled);
    } finally {
      fill(start, caption).ariaBusy = "false";
    }
  };
  const edited = ({ target, type }) => {
    const place = target.closest("[data-field]");
    if (!place || (type === "click" && !target.matches("button:not(.sweeper)"))) return;
    if (type !== "change") clearProblems(place);
    if (!page.element.querySelector(".fault")) fill(spot);
    fill(shared, sharedValues(draft));
    // A text's "change" only repeats its last "input", and the others set their value on "change".
    const typing = target.matches("textarea, input:not([type=checkbox])");
    if (typing === (type === "input")) page.onEdit(place.dataset.field, typing);
  };
  return h(
    "form.stack",
    { onsubmit: send, oninput: edited, onchange: edited, onclick: edited },
    panel("Parameters", open, h("div.folds", {}, folds)),
    h("div.panel.launch", {}, spot, shared, h("div.row", {}, label, start)),
  );
}
