// The job being written, with its inputs.

import { get, path } from "../core/api.js";
import { idleParts } from "../form/sections.js";
import { setValue } from "../form/values.js";
import { references } from "../job/inputs.js";
import { Input } from "./input.js";

const CROP = ["shape", "voxel_mm", "centre_mm"];
const SETS_THE_SCALE = /^(geometry\.(beam|pixel_mm|row_mm|source_to_\w+)|preprocess\.binning)$/;

export class Draft {
  /** The job without its inputs. */
  job = {};
  /** The first input given. It takes the method's first role of its kind. */
  main = null;
  /** The inputs that each get a job, `main` among them. */
  batch = [];
  /** Where the trial slice lies in the grid, from 0 to 1. */
  trialAt = 0.5;
  /** Whether the grid is one that was drawn on the trial slice. */
  cropped = false;
  lostCrop = false;
  /** The other inputs, as lists by role. */
  others = {};
  #methods;

  constructor(methods) {
    this.#methods = methods;
  }

  /** Start from what the job `id` was submitted with. */
  async copy(id, signal) {
    const { job } = await get(path`v1/jobs/${id}`, signal);
    // Sending to a PACS is never repeated unasked.
    const { inputs, read, pull, deliver, ...rest } = job;
    this.job = rest;
    const stated = references({ inputs });
    for (const { name, kind } of this.method.roles) {
      const choices = Object.fromEntries(
        Object.entries({ kind, ...read?.[name] }).filter(([, value]) => value !== null),
      );
      this.others[name] = await Promise.all(
        (stated[name] ?? []).map((reference) => Input.load(reference, choices, signal)),
      );
      if (!this.main) this.take(this.others[name].splice(0, 1));
    }
  }

  take(inputs) {
    if (this.cropped && !inputs.length) this.crop(null);
    [this.batch, this.main] = [inputs, inputs[0] ?? null];
  }

  /** The job without its inputs, and without what may name a patient. */
  get settings() {
    const { label, output, ...rest } = structuredClone(this.job);
    return output?.water_per_mm ? { ...rest, output: { water_per_mm: output.water_per_mm } } : rest;
  }

  set settings(settings) {
    const { label, output: { water_per_mm, ...filing } = {} } = this.job;
    this.job = { ...settings, label, output: { ...filing, ...settings.output } };
    this.cropped = false;
  }

  /** What `restore` needs, as JSON values. */
  snapshot() {
    const stated = (inputs) => inputs.map(({ reference, choices }) => [reference, choices]);
    const { settings, trialAt, cropped } = this;
    const others = Object.entries(this.others).map(([role, inputs]) => [role, stated(inputs)]);
    return {
      settings,
      trialAt,
      cropped,
      batch: stated(this.batch),
      shown: this.batch.indexOf(this.main),
      others,
    };
  }

  /** Inputs that have since been deleted are left out. */
  async restore({ settings, trialAt, cropped, batch, shown, others }, signal) {
    const gone = (problem) => {
      if (problem.status !== 404) throw problem;
    };
    const load = async (stated) =>
      (await Promise.all(stated.map((input) => Input.load(...input, signal).catch(gone)))).filter(
        Boolean,
      );
    this.take(await load(batch));
    Object.assign(this, { job: settings, trialAt, cropped, main: this.batch[shown] ?? this.main });
    for (const [role, stated] of others) this.others[role] = await load(stated);
  }

  /** Take these fields of `grid`, or with null go back to the field of view. */
  crop(fields) {
    for (const name of CROP) setValue(this.job, ["grid", name], fields?.[name]);
    [this.cropped, this.lostCrop] = [Boolean(fields), false];
  }

  /** A drawn crop is in mm, and no longer holds the same things once the scale has changed. */
  dropCropFor(field) {
    if (!this.cropped || !SETS_THE_SCALE.test(field)) return false;
    this.crop(null);
    return (this.lostCrop = true);
  }

  /** Whether it reconstructs a grid, as `mar` too does from a scan. Only then are there slices. */
  get canTry() {
    if (this.mainRole !== "scan") return false;
    return this.#roleIn(this.method).required || this.method.name === "mar";
  }

  /** The methods that can start from the main input. */
  get fitting() {
    return this.#methods.filter((method) => this.#roleIn(method));
  }

  /** Whether the main input is a bare array, whose kind is only a guess or the user's word. */
  get bare() {
    const { choices, dataset } = this.main;
    return (
      dataset.methods?.length > this.fitting.length ||
      ("kind" in choices && dataset.methods && dataset.content?.format !== "dicom")
    );
  }

  get method() {
    return this.#methods.find(({ name }) => name === this.job.method?.name);
  }

  get mainRole() {
    return this.method && this.#roleIn(this.method)?.name;
  }

  /** Roles that only add to another input, as a reference or a model does, start no job. */
  #roleIn({ roles }) {
    const starts = roles.some((role) => role.required)
      ? roles.filter((role) => role.required)
      : roles;
    return starts.find(({ kind }) => kind === this.main?.kind && kind !== "model");
  }

  /** Keep the method where it fits the main input, else take the first that does. */
  settle() {
    if (this.main?.kind && !this.fitting.includes(this.method)) {
      this.chooseMethod(this.fitting.find(({ available }) => available)?.name);
    }
  }

  chooseMethod(name) {
    this.job.method = { name };
  }

  toJSON() {
    return this.jobFor(this.main);
  }

  /** The job as the service takes it, for one input of the batch. */
  jobFor(main) {
    const job = { ...this.job, inputs: {}, read: {} };
    if (job.label && this.batch.length > 1)
      job.label = `${job.label}: ${main.dataset.name}`.slice(0, 200);
    // How the files are laid out holds for the whole batch, but a series is in one input only.
    const { series, ...layout } = this.main.choices;
    for (const part of idleParts(this.method, this.main.kind)) delete job[part];
    for (const { name } of this.method.roles) {
      const inputs = [...(name === this.mainRole ? [main] : []), ...(this.others[name] ?? [])];
      if (!inputs.length) continue;
      job.inputs[name] =
        inputs.length > 1 ? inputs.map(({ reference }) => reference) : inputs[0].reference;
      const choices = Object.entries({
        ...(inputs[0] === main && layout),
        ...inputs[0].choices,
      }).filter(([key, value]) => key !== "kind" && value !== "");
      if (choices.length) job.read[name] = Object.fromEntries(choices);
    }
    if (!Object.keys(job.read).length) delete job.read;
    return job;
  }
}
