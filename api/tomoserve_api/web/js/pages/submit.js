// A new job: its inputs, a method that fits them, and that method's parameters.

import { get, idempotencyKey, submitJob } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { named } from "../core/format.js";
import { emptyState, folded, panel, prose } from "../core/widgets.js";
import { clearProblems, showProblem } from "../form/problems.js";
import { sections } from "../form/sections.js";
import { inputCard } from "../submit/card.js";
import { Draft } from "../submit/draft.js";
import { dropzone } from "../submit/dropzone.js";
import { Input } from "../submit/input.js";
import { samples } from "../submit/samples.js";

const FORMATS =
  "Projections or images: DICOM, HDF5, NeXus, TIFF, PNG, FITS, EDF, MRC, Zarr, MATLAB, NumPy, NIfTI, NRRD, MetaImage, CSV, raw, or a zip or tar of them.";

/** `start` is "again" to copy the job `id`, or "from" to take its result as the input. */
export async function submitPage(signal, start, id) {
  const [{ items: methods, schema }, sampleList] = await Promise.all([
    get("v1/methods", signal),
    get("v1/samples", signal),
  ]);
  const draft = new Draft(methods);
  if (start === "again") await draft.copy(id, signal);
  if (start === "from") draft.main = await Input.load(id, {}, signal);
  const page = h("div.column");
  const [inputs, choice, parameters] = [h("div.stack"), h("div.stack"), h("div.stack")];

  const setMain = (input) => {
    draft.main = input;
    showPage();
  };
  const zone = (title, hint, take) =>
    dropzone({ title, hint, signal, onDataset: (dataset) => take(new Input(dataset.id, dataset)) });

  function showPage() {
    const head = h(
      "div.pagehead",
      {},
      h("h1", {}, start === "again" ? "Run again with changes" : "New job"),
    );
    if (!draft.main) {
      return fill(
        page,
        head,
        h("div.landing", {}, zone("Drop files or a folder here", FORMATS, setMain)),
        samples(sampleList.items, methods),
      );
    }
    draft.settle();
    fill(
      choice,
      draft.mainRole ? panel("Method", methodChoice(draft, showMethod)) : waiting(draft),
    );
    showMethod();
    return fill(page, head, h("div.composer", {}, inputs, h("div.stack", {}, choice, parameters)));
  }

  function showMethod() {
    showInputs();
    fill(parameters, draft.mainRole && form(draft, schema, page));
  }

  function showInputs() {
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
    fill(
      inputs,
      panel(
        "Input",
        inputCard(draft.main, {
          role: draft.mainRole,
          bare: draft.bare,
          signal,
          onChange: showPage,
          onRemove: () => setMain(null),
        }),
      ),
      shown.map((role) => panel(named(role.name).label, slot(role))),
      optional.length > 0 &&
        h(
          "div.panel.folds",
          {},
          optional.map((role) => folded(`${named(role.name).label} (optional)`, slot(role))),
        ),
    );
  }

  function slot({ name, kind, several }) {
    const held = (draft.others[name] ??= []);
    const change = (list) => {
      draft.others[name] = list;
      showInputs();
    };
    const add = async (input) => {
      if (input.kind !== kind) await input.choose({ kind }, signal);
      change([...held, input]);
    };
    return [
      held.map((input) =>
        inputCard(input, {
          role: name,
          signal,
          onChange: showInputs,
          onRemove: () => change(held.filter((other) => other !== input)),
        }),
      ),
      (several || !held.length) &&
        h("div", { "data-field": `inputs.${name}` }, zone(`Drop a ${kind} here`, null, add)),
    ];
  }

  return showPage();
}

function waiting({ main }) {
  if (!main.kind)
    return emptyState(
      "Choose what to read",
      "The input can be read in more than one way.",
    );
  return emptyState(
    `No method starts from a ${main.kind}`,
    "Give the scan or the images first, and add this as a further input.",
  );
}

function methodChoice(draft, onChange) {
  const option = ({ name, description, available, reason }) =>
    h(
      "label.method",
      {},
      h("input", {
        type: "radio",
        name: "method",
        value: name,
        checked: name === draft.method.name,
        disabled: !available,
        onchange() {
          draft.chooseMethod(name);
          onChange();
        },
      }),
      h("code", {}, name),
      h("span.help", {}, prose(available ? description.split("\n\n")[0] : reason)),
    );
  return h(
    "div.methods",
    { role: "radiogroup", "aria-label": "Method", "data-field": "method.name" },
    draft.fitting.map(option),
  );
}

function form(draft, schema, page) {
  const { open, folds, label } = sections(
    draft.job,
    draft.method,
    draft.main.dataset.content,
    schema,
  );
  const [spot, start] = [h("div.stack"), h("button.primary", {}, "Start job")];
  // The same job keeps its key, so that pressing again after a lost answer cannot run it twice.
  const keys = new Map();
  const send = async (event) => {
    event.preventDefault();
    const body = JSON.stringify(draft);
    if (!keys.has(body)) keys.set(body, idempotencyKey());
    start.ariaBusy = "true";
    try {
      location.hash = `/jobs/${(await submitJob(draft, keys.get(body))).id}`;
    } catch (problem) {
      showProblem(page, spot, problem);
    } finally {
      start.ariaBusy = "false";
    }
  };
  const edited = ({ target }) => {
    clearProblems(target.closest("[data-field]"));
    if (!page.querySelector(".fault")) fill(spot);
  };
  return h(
    "form.stack",
    { onsubmit: send, oninput: edited },
    panel("Parameters", open, h("div.folds", {}, folds)),
    h("div.panel.launch", {}, spot, h("div.row", {}, label, start)),
  );
}
