// One trial: a job for a single slice, which is deleted as soon as its images are here.

import { get, path, post, Problem, request } from "../core/api.js";
import { followJob, isFinal } from "../job/events.js";
import { assumesSize } from "../job/traits.js";
import { Source } from "../viewer/source.js";

/** `job` without what cannot change its image, and without what must not happen in a trial. */
export function trialOf(job) {
  const { sweep, deliver, output, ...trial } = structuredClone(job);
  for (const role of ["study", "reference"]) {
    delete trial.inputs[role];
    delete trial.read?.[role];
  }
  delete trial.method.regions;
  trial.grid = { ...trial.grid, slices: undefined };
  return { ...trial, output: { water_per_mm: output?.water_per_mm }, label: "Trial slice" };
}

/** Gives the job's `report`, and its `slices`: one, or one for each value of its sweep. */
export async function runTrial(job, onStage, signal) {
  // Not under `signal`: without the answer, the job could not be deleted.
  const { id } = await post("v1/jobs", job);
  const route = path`v1/jobs/${id}`;
  const done = new AbortController();
  const remove = () => request(route, { method: "DELETE", keepalive: true }).catch(() => {});
  addEventListener("pagehide", remove, { signal: done.signal });
  try {
    const { state, error } = await ending(id, onStage, AbortSignal.any([signal, done.signal]));
    if (state !== "succeeded") throw new Problem(422, error ?? { detail: "It was cancelled." });
    const source = new Source("", route);
    const values = Object.values(job.sweep ?? {})[0] ?? [null];
    const [report, ...slices] = await Promise.all([
      get(`${route}/report`, signal),
      ...values.map((_, phase) => source.fetch("axial", 0, phase, signal)),
    ]);
    if (assumesSize(report)) {
      for (const slice of slices) {
        slice.traits = { inPixels: true };
        slice.unit = slice.unit.replace("mm", "pixel");
      }
    }
    return { report, slices };
  } finally {
    done.abort();
    remove();
  }
}

function ending(id, onStage, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
    const state = (event) => {
      if (isFinal(event.state)) resolve(event);
      else onStage(event.state === "queued" ? "waiting for a worker" : "starting");
    };
    followJob(id, { state, progress: ({ stage }) => onStage(stage) }, signal);
  });
}
