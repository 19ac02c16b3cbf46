// The job being written, with its inputs.

import { get, path } from "../core/api.js";
import { idleParts } from "../form/sections.js";
import { references } from "../job/inputs.js";
import { Input } from "./input.js";

export class Draft {
  /** The job without its inputs. */
  job = {};
  /** The first input given. It takes the method's first role of its kind. */
  main = null;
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
      this.main ??= this.others[name].shift();
    }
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

  /** The job as the service takes it. */
  toJSON() {
    const job = { ...this.job, inputs: {}, read: {} };
    for (const part of idleParts(this.method, this.main.kind)) delete job[part];
    for (const { name } of this.method.roles) {
      const inputs = [...(name === this.mainRole ? [this.main] : []), ...(this.others[name] ?? [])];
      if (!inputs.length) continue;
      job.inputs[name] =
        inputs.length > 1 ? inputs.map(({ reference }) => reference) : inputs[0].reference;
      const choices = Object.entries(inputs[0].choices).filter(
        ([key, value]) => key !== "kind" && value !== "",
      );
      if (choices.length) job.read[name] = Object.fromEntries(choices);
    }
    if (!Object.keys(job.read).length) delete job.read;
    return job;
  }
}
