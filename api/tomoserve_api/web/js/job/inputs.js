// A job's inputs: each is a dataset, the result of a job, or an artefact as "job/name".

import { path } from "../core/api.js";

/** The inputs of `job`, with every role's value as a list. */
export function references(job) {
  return Object.fromEntries(
    Object.entries(job.inputs ?? {}).map(([role, value]) => [role, [value].flat()]),
  );
}

export function isResult(reference) {
  return reference.startsWith("job_");
}

/** The route of an input, and the query that reads it as `choices` say. */
export function inputRoute(reference, choices = {}) {
  const raw = choices.raw && JSON.stringify(choices.raw);
  if (!isResult(reference)) return [path`v1/datasets/${reference}`, { ...choices, raw }];
  const [id, artefact] = reference.split("/");
  return [path`v1/jobs/${id}`, { artefact, phase: choices.phase }];
}
