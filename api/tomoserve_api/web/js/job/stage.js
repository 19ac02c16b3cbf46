// The image area of a job: its place in the queue, then the current image, then the result.

import { path } from "../core/api.js";
import { fill, h, refill } from "../core/dom.js";
import { named } from "../core/format.js";
import { emptyState } from "../core/widgets.js";
import { masked, Source } from "../viewer/source.js";
import { viewerOf } from "../viewer/viewer.js";
import { inputRoute, references } from "./inputs.js";

export function stage(jobId, labelled, signal) {
  const element = h("div.stage");
  const image = h("img", { alt: "The current image" });
  let [latest, loading, job] = [null, null, null];

  const loadPreview = () => {
    if (loading || !latest || job?.state !== "running") return;
    image.src = `${path`v1/jobs/${jobId}/preview.png`}?event=${(loading = latest)}`;
    latest = null;
  };
  image.onload = image.onerror = () => {
    loading = null;
    update(job);
  };
  const update = (record) => {
    job = record;
    loadPreview();
    const live = job.state === "running" && (image.naturalWidth > 0 || image.isConnected);
    refill(element, [job.state, job.queue_position, live], () => {
      if (job.state === "succeeded") return h("div.screen");
      return h(
        "div.screen",
        {},
        live ? [image, h("div.note.title", {}, "Current image")] : placeholder(job, labelled),
      );
    });
  };
  const preview = (_, eventId) => {
    latest = eventId;
    loadPreview();
  };
  /** Once the job has succeeded. Gives the viewer's view. */
  const open = (traits) => {
    const shown = results(job, traits, signal);
    fill(element, shown.element);
    return shown.view;
  };
  return { element, update, preview, open };
}

function placeholder({ state, queue_position, error }, labelled) {
  if (state === "failed")
    return emptyState(
      "The job failed",
      error && labelled(error.detail),
      "Nothing is lost: its inputs are kept, and it can be run again with changes.",
    );
  if (state === "cancelled")
    return emptyState("The job was cancelled", "Its inputs are kept, and it can be run again.");
  if (state === "running")
    return emptyState("Running", "The current image appears here once there is one.");
  return emptyState(
    queue_position > 1 ? `Number ${queue_position} in the queue` : "Next in the queue",
    "You can close this page: the job runs on, and this address leads back to it.",
  );
}

/** The viewer, with a choice of views where the job gives more than one. */
function results(job, traits, signal) {
  const route = path`v1/jobs/${job.id}`;
  const { artefacts } = job.result;
  // Only `before` is an image like the result. The others get windows of their own.
  const artefact = (name) =>
    new Source(named(name).label, route, {
      query: { artefact: name },
      traits,
      scale: name === "before" ? undefined : name,
    });
  const before = artefacts.includes("before") ? artefact("before") : inputVolume(job, traits);
  const result = new Source(before ? "After" : "Result", route, { traits });
  const views = new Map();
  if (before) views.set("Wipe", [[before, result]]).set("Side by side", [[before], [result]]);
  views.set("Result", [[result]]);
  for (const name of artefacts.filter((name) => !["before", "model"].includes(name))) {
    if (name === "metal") views.set("Metal mask", [[masked("Metal mask", result, artefact(name))]]);
    else views.set(named(name).label, [[artefact(name)]]);
  }
  return viewerOf(views, job.result, signal);
}

/** The input, where the result is a changed copy of it. */
function inputVolume({ job, result }, traits) {
  const [reference] = references(job).volume ?? [];
  if (!reference || result.kind !== "volume" || result.shape.length !== 3) return null;
  const [route, query] = inputRoute(reference, { kind: "volume", ...job.read?.volume });
  return new Source("Before", route, { query, traits: { ...traits, series: null } });
}
