// A new job: its inputs, a method that fits them, that method's parameters, and a trial slice.

import { get, poll } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { brief, count } from "../core/format.js";
import { notice, panel } from "../core/widgets.js";
import { labeller } from "../form/labels.js";
import { setValue } from "../form/values.js";
import { batchPanel } from "../submit/batch.js";
import { inputCard } from "../submit/card.js";
import { Draft } from "../submit/draft.js";
import { dropzone } from "../submit/dropzone.js";
import { form } from "../submit/form.js";
import { recall, remember } from "../submit/history.js";
import { Input } from "../submit/input.js";
import { furtherInputs } from "../submit/inputs.js";
import { methodChoice } from "../submit/methods.js";
import { samples } from "../submit/samples.js";
import { savedSettings } from "../submit/saved.js";
import { SETTLING_MS, Trial } from "../trial/trial.js";

const FORMATS =
  "Projections or images: DICOM, HDF5, NeXus, TIFF, PNG, FITS, EDF, MRC, Zarr, MATLAB, NumPy, NIfTI, NRRD, MetaImage, CSV, raw, or a zip or tar of them. Many scans run as a batch.";

/**
 * `start` is "again" to copy the job `id`, "from" to take datasets or a result as the input, or
 * "draft" for the form that this entry of the history holds.
 */
export async function submitPage(signal, start, id) {
  const [{ items: methods, schema }, sampleList] = await Promise.all([
    get("v1/methods", signal),
    get("v1/samples", signal),
  ]);
  const draft = start === "draft" ? await recall(methods, signal) : new Draft(methods);
  if (start === "again") await draft.copy(id, signal);
  if (start === "from")
    draft.take(await Promise.all(id.split(",").map((one) => Input.load(one, {}, signal))));
  signal.throwIfAborted();

  const labelled = labeller(schema);
  const [element, composer, notes] = [h("div.column"), h("div.composer"), h("div.stack")];
  const [inputs, choice, parameters] = [h("div.stack.inputs"), h("div.stack"), h("div.stack")];
  const saved = savedSettings(draft, showPage);
  const zone = dropzone({
    title: "Drop files or a folder here",
    hint: FORMATS,
    many: true,
    signal,
    onUpload,
  });
  let [trial, tried, trialEnded, found, regrouping] = [null, null, new AbortController(), {}, null];

  function keep() {
    if (!signal.aborted) remember(draft);
  }

  function onUpload({ datasets, refusals, otherwise }) {
    draft.take(datasets.map((dataset) => new Input(dataset.id, dataset)));
    regrouping =
      otherwise &&
      h(
        "button",
        {
          type: "button",
          onclick() {
            draft.take([]);
            showPage();
            otherwise.send();
          },
        },
        otherwise.label,
      );
    fill(
      notes,
      refusals.map((text) => notice("error", text)),
    );
    showPage();
  }

  function showPage() {
    const head = h(
      "div.pagehead",
      {},
      h("h1", {}, start === "again" ? "Run again with changes" : "New job"),
    );
    draft.settle();
    replaceTrial();
    if (!draft.main) {
      fill(notes);
      element.classList.remove("wide");
      if (location.hash === "#/draft") keep();
      return fill(element, head, h("div.landing", {}, zone), samples(sampleList.items, methods));
    }
    fill(choice, methodChoice(draft, showMethod));
    fill(composer, inputs, h("div.stack.settings", {}, choice, parameters), trial?.element);
    showMethod();
    return fill(element, head, notes, composer);
  }

  /** Each scan, and each way of reading it, has a trial of its own. */
  function replaceTrial() {
    const scan =
      draft.main?.kind === "scan" && JSON.stringify([draft.main.reference, draft.main.choices]);
    if (scan === tried) return;
    trialEnded.abort();
    [tried, trialEnded, found] = [scan, new AbortController(), {}];
    const ending = AbortSignal.any([signal, trialEnded.signal]);
    trial = scan ? new Trial(draft, { labelled, set, onReport }, ending) : null;
  }

  function showMethod() {
    element.classList.toggle("wide", draft.canTry);
    if (trial) trial.element.hidden = trial.findings.hidden = !draft.canTry;
    showInputs();
    showForm();
    trial?.edited("method.name");
  }

  function showInputs() {
    const remove = () => {
      draft.take(draft.batch.filter((input) => input !== draft.main));
      regrouping = null;
      showPage();
    };
    const card = inputCard(draft.main, {
      role: draft.mainRole,
      bare: draft.bare,
      viewer: trial?.projections,
      signal,
      onChange: showPage,
      onRemove: remove,
    });
    const changed = () => {
      showInputs();
      keep();
      trial?.renew();
    };
    fill(
      inputs,
      draft.batch.length > 1 && batchPanel(draft, showPage, signal),
      panel("Input", card, regrouping),
      trial?.findings,
      furtherInputs(draft, changed, signal),
      draft.mainRole && saved,
    );
  }

  function showForm() {
    const folds = () => [...parameters.querySelectorAll("summary")];
    const open = folds()
      .filter((one) => one.parentElement.open)
      .map((one) => one.textContent);
    const onSweep = draft.canTry ? (field, options) => trial.sweep(field, options) : null;
    fill(
      parameters,
      draft.mainRole && form(draft, { element, schema, labelled, onEdit, onSweep, onRefusals }),
    );
    for (const one of folds()) one.parentElement.open = open.includes(one.textContent);
    showFound();
    keep();
  }

  function onEdit(field, typing) {
    if (draft.dropCropFor(field)) {
      for (const input of parameters.querySelectorAll("[data-field^='grid.'] input")) {
        if (
          input.closest(
            "[data-field$='.shape'], [data-field$='.voxel_mm'], [data-field$='.centre_mm']",
          )
        )
          input.value = "";
      }
    }
    keep();
    trial?.edited(field, typing ? SETTLING_MS : 0);
  }

  function set(values) {
    for (const [field, value] of Object.entries(values)) {
      setValue(draft.job, field.split("."), value);
      draft.dropCropFor(field);
    }
    showForm();
  }

  function onReport({ findings }) {
    found = findings.decisions ?? {};
    showFound();
  }

  /** An empty field says what the data gave for it. */
  function showFound() {
    for (const [name, { value, source }] of Object.entries(found)) {
      const input = parameters.querySelector(`[data-field="geometry.${name}"] > input`);
      if (input && source !== "stated")
        input.placeholder = `${source === "data" ? "From the data" : "Assumed"}: ${brief(value)}`;
    }
  }

  function onRefusals(started, refused) {
    regrouping = null;
    showPage();
    fill(
      notes,
      notice(
        "info",
        h("a", { href: "#/jobs" }, count(started, "job")),
        " started. The inputs that were refused are still here.",
      ),
      refused.map(({ input, problem }) =>
        notice("error", `${input.dataset.name}: ${labelled(problem.message)}`),
      ),
    );
    scrollTo(0, 0);
  }

  /** Until a worker has started, the service cannot tell which methods it can run. */
  async function awaitWorker() {
    const { items } = await get("v1/methods", signal);
    if (items.some(lacksWorker)) return true;
    for (const method of methods)
      Object.assign(
        method,
        items.find(({ name }) => name === method.name),
      );
    if (draft.main) fill(choice, methodChoice(draft, showMethod));
    else showPage();
    return false;
  }

  if (methods.some(lacksWorker)) poll(awaitWorker, { every: 2000, signal, onTrouble() {} });
  return showPage();
}

function lacksWorker({ reason }) {
  return reason?.startsWith("No worker has started");
}
