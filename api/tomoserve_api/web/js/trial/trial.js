// The trial slice beside the form. It renews as the draft changes, and sweeps its fields.

import { Problem } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { fieldLabel, sentence } from "../core/format.js";
import { notice } from "../core/widgets.js";
import { valueAt } from "../form/values.js";
import { viewer } from "../viewer/viewer.js";
import { decisions } from "./decisions.js";
import { cropped } from "./grid.js";
import { projections } from "./projections.js";
import { runTrial, trialOf } from "./run.js";
import { sweepBar, valueText } from "./sweep.js";
import { firstValues } from "./values.js";

// Long enough to type the next digit, or to turn the wheel another notch.
export const SETTLING_MS = 200;
const TOOLS = ["window", "pan", "ruler", "region", "crop"];

export class Trial {
  #draft;
  #page;
  #signal;
  #view;
  #scan;
  #timer;
  /** The job of the trial that is shown or under way, as text. */
  #asked = null;
  #running = new AbortController();
  /** The last trial to succeed: its `report` and `slices`. */
  #shown = null;
  #arrive;
  #sweep = null;
  #bar = null;
  #barClosed = new AbortController();
  #stage = h("span.help", { role: "status" });
  #cover = h("div.cover");
  #barSpot = h("div.sweeping");
  #warnings = h("div.stack");
  #live = h("input", { type: "checkbox", checked: true, onchange: () => this.renew() });
  #uncrop = h(
    "button",
    { type: "button", hidden: true, onclick: () => this.#crop(null) },
    "Remove the crop",
  );
  #lostCrop = notice("info", "The crop was removed, since the voxels have changed their size.");
  /** What was decided from the data. */
  findings = h("div");

  /**
   * Of the main input of `draft`. The `page` has `labelled` for messages, `set` to change fields of
   * the form, and `onReport`.
   */
  constructor(draft, page, signal) {
    [this.#draft, this.#page, this.#signal] = [draft, page, signal];
    const first = new Promise((resolve) => (this.#arrive = resolve));
    const slice = async (plane, position, phase) => {
      await first;
      return this.#shown.slices[phase] ?? this.#shown.slices[0];
    };
    const source = { label: "Trial slice", slice };
    const { element, area, view } = viewer(
      [[source]],
      { kind: "volume", shape: [1, 1, 1] },
      signal,
      { tools: TOOLS },
    );
    this.#view = view;
    this.#scan = projections(
      draft.main,
      (share) => view.place({ axial: Math.min(1, Math.max(0, share)) }),
      signal,
    );
    area.append(this.#cover);
    view.positions = { axial: draft.trialAt };
    view.addEventListener("move", () => {
      if (draft.trialAt === view.positions.axial) return;
      draft.trialAt = view.positions.axial;
      this.renew(SETTLING_MS);
    });
    view.addEventListener("crop", ({ detail }) => this.#crop(detail));
    this.element = h(
      "section.trial",
      { "aria-label": "Trial slice" },
      h(
        "div.spread",
        {},
        h("div.row", {}, h("h2", {}, "Trial slice"), this.#stage),
        h("div.row", {}, this.#uncrop, h("label.inline", {}, this.#live, "Renew")),
      ),
      element,
      this.#barSpot,
      h("div.stack.warnings", {}, this.#lostCrop, this.#warnings),
    );
  }

  get projections() {
    return this.#scan.element;
  }

  /** Run the draft's slice after `delay`, unless that is the one shown or under way. */
  renew(delay = 0) {
    this.#uncrop.hidden = !this.#draft.cropped;
    this.#lostCrop.hidden = !this.#draft.lostCrop;
    const wanted = this.#draft.canTry && this.#live.checked;
    const asked = this.#draft.canTry && JSON.stringify(this.#job());
    if (asked === this.#asked && (wanted || this.element.dataset.state === "current")) return;
    this.#running.abort();
    clearTimeout(this.#timer);
    this.#asked = wanted ? asked : null;
    if (!wanted) return this.#tell("stale", "Not renewed");
    this.#tell("busy", "Renewing…");
    this.#timer = setTimeout(() => this.#run(), delay);
  }

  /** Try values of the `field`, whose schema has the branches `options`. */
  sweep(field, options) {
    const path = field.split(".");
    // What the data give is known only from a trial of the settings as they are now.
    const waits = this.element.dataset.state !== "current";
    const known = [this.#draft.job, !waits && this.#shown.report.job].map((job) =>
      valueAt(job, path),
    );
    const values = firstValues(
      field,
      options,
      known.find((value) => typeof value === "number"),
    );
    this.#live.checked = true;
    this.#sweepOver({ field, options, values, waits: waits && !values });
  }

  /** The user has changed `field`. A sweep of it, or of another method's field, is over. */
  edited(field, delay) {
    const swept = this.#sweep?.field;
    if (swept === field || (field === "method.name" && swept?.startsWith("method.")))
      this.#sweepOver(null);
    else this.renew(delay);
  }

  #sweepOver(sweep) {
    this.#barClosed.abort();
    this.#barClosed = new AbortController();
    this.#sweep = sweep;
    const handlers = {
      onValues: (values) => this.#sweepOver({ ...sweep, values, waits: false }),
      onClose: () => this.#sweepOver(null),
      onPick: (value) => {
        this.#page.set({ [sweep.field]: value });
        this.#sweepOver(null);
      },
    };
    this.#view.phase = 0;
    this.#bar = sweep && sweepBar(sweep, this.#view, handlers, this.#barClosed.signal);
    fill(this.#barSpot, this.#bar?.element);
    this.#view.set({ phases: [] });
    if (sweep?.values) this.#asked = null;
    this.renew();
  }

  #crop(mark) {
    this.#view.set({ marks: {}, tool: TOOLS[0] });
    if (mark && this.element.dataset.state !== "current") return; // it was drawn on another grid
    this.#draft.crop(mark && cropped(this.#shown.report.job, mark));
    this.#page.set({});
    this.#view.zoomBy(0);
    this.renew();
  }

  /** The number of slices is a guess until a trial has told it. */
  #job(count = this.#shown?.report.job.grid.shape[0]) {
    const job = trialOf(this.#draft.toJSON());
    count = job.grid.shape?.[0] ?? count ?? this.#draft.main.dataset.content.shape[1];
    const index = Math.min(count - 1, Math.floor(this.#draft.trialAt * count)) || 0;
    job.grid.slices = [index, index + 1];
    if (this.#sweep?.values) job.sweep = { [this.#sweep.field]: this.#sweep.values };
    return job;
  }

  async #run() {
    const signal = AbortSignal.any([this.#signal, (this.#running = new AbortController()).signal]);
    if (signal.aborted) return;
    const onStage = (stage) => signal.aborted || this.#tell("busy", `${sentence(stage)}…`);
    const attempt = async (job) => ({ job, ...(await runTrial(job, onStage, signal)) });
    try {
      let trial = await attempt(this.#job()).catch((problem) => {
        if (problem.errors?.[0]?.field !== "grid.slices") throw problem;
        return attempt(this.#job(1));
      });
      const meant = this.#job(trial.report.job.grid.shape?.[0]);
      if (String(meant.grid.slices) !== String(trial.job.grid.slices)) trial = await attempt(meant);
      signal.throwIfAborted();
      this.#show(trial);
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Problem)) throw error;
      this.#fail(error);
    }
  }

  #show({ job, report, slices }) {
    const [view, sweep, before] = [this.#view, job.sweep && this.#sweep, this.#shown?.report.job];
    // A sweep's report leaves open what differs between its runs.
    const { geometry, grid } = report.job;
    const used = {
      ...report.job,
      geometry: geometry.rows ? geometry : (before?.geometry ?? geometry),
      grid: grid.shape ? grid : (before?.grid ?? { shape: [view.count] }),
    };
    const [index, count] = [job.grid.slices[0], used.grid.shape[0]];
    this.#shown = {
      report: { ...report, job: used },
      slices: slices.map((one) => ({ ...one, index, count })),
    };
    this.#asked = JSON.stringify(this.#job());
    const middle = Math.floor(slices.length / 2);
    view.refit(slices[middle]);
    this.#arrive();
    const phases = sweep ? sweep.values.map(valueText) : [];
    const phase = phases.length === view.phases.length ? view.phase : middle;
    view.set({ phases, phase, phaseName: sweep ? fieldLabel(sweep.field) : "" });
    if (used.geometry.rows && used.grid.centre_mm) this.#scan.mark(used, (index + 0.5) / count);
    fill(
      this.#warnings,
      report.warnings.map((text) => notice("warning", this.#page.labelled(text))),
    );
    this.#tell("current", "");
    if (sweep) return;
    fill(this.findings, decisions(report));
    this.#page.onReport(report);
    if (this.#sweep?.waits) this.sweep(this.#sweep.field, this.#sweep.options);
  }

  #fail(problem) {
    this.#tell("failed", "");
    fill(this.#warnings);
    fill(this.findings);
    const again = () => {
      this.#asked = null;
      this.renew();
    };
    fill(
      this.#cover,
      h("strong", {}, "No trial slice"),
      h("p", {}, this.#page.labelled(problem.message)),
      problem.passing && h("button", { type: "button", onclick: again }, "Try again"),
    );
  }

  /** Unless the `state` is "current", the image is not of the form's settings, and is dimmed. */
  #tell(state, text) {
    this.element.dataset.state = state;
    this.#bar?.enable(state === "current");
    fill(this.#stage, text);
    fill(this.#cover);
  }
}
