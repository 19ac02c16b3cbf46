// What the viewer must know of a job's images, beyond their values.

import { get, path } from "../core/api.js";
import { isResult, references } from "./inputs.js";

const ASSUMED_SIZE = /size is not stated: assumed 1 mm/;

/** Whether the job had to assume the size of a pixel, so that its lengths are not in mm. */
export function assumesSize({ warnings }) {
  return warnings.some((text) => ASSUMED_SIZE.test(text));
}

/**
 * Of a job that has succeeded: `projections`; `inPixels`; the `patient`'s lines and the `series`;
 * the `directions` of its axes; `irregular`; and `lastOnTop`, for planes across the slices. There a
 * patient's head is up, and a reconstruction stands as its projections do.
 */
export async function traitsOf(job, signal) {
  const first = await origin(job, signal);
  const inPixels = assumesSize(job) || assumesSize(first);
  if (job.result.kind === "scan") return { projections: true, inPixels };
  const traits = await captioned(path`v1/jobs/${job.id}`, signal);
  if (!traits.directions.length && "scan" in (first.job.inputs ?? {})) traits.lastOnTop = false;
  return { ...traits, inPixels };
}

/** The traits that images state themselves. Only their owner is given them. */
async function captioned(route, signal) {
  const caption = await get(`${route}/caption`, signal);
  const { directions, placed, patient_name, series_number } = caption;
  const lines = [
    [patient_name.replace(/\^+/g, " ").trim(), caption.patient_id],
    [caption.study_date.replace(/^(\d{4})(\d\d)(\d\d)$/, "$1-$2-$3")],
  ];
  return {
    directions,
    irregular: caption.irregular,
    series: [series_number && `Series ${series_number}`, caption.series_description]
      .filter(Boolean)
      .join(" · "),
    lastOnTop: directions.length ? /^[SAR]/.test(directions[0]) : placed,
    patient: lines.map((parts) => parts.filter(Boolean).join(" · ")).filter(Boolean),
  };
}

/** The first of a chain of jobs that each changed the one before, as far as they are still kept. */
async function origin(job, signal) {
  const [reference] = references(job.job).volume ?? [];
  if (!reference || !isResult(reference)) return job;
  const before = await get(path`v1/jobs/${reference.split("/")[0]}`, signal).catch((problem) => {
    if (problem.status !== 404) throw problem;
  });
  return before ? origin(before, signal) : job;
}
