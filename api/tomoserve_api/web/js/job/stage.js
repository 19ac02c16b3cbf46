// The image area of a job: its place in the queue, then the current image, then the result.

import { path } from "../core/api.js";
import { h, refill } from "../core/dom.js";
import { named } from "../core/format.js";
import { emptyState, select } from "../core/widgets.js";
import { Source } from "../viewer/source.js";
import { viewer } from "../viewer/viewer.js";
import { inputRoute, references } from "./inputs.js";

export function stage(jobId, signal) {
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
      if (job.state === "succeeded") return results(job, signal);
      return h(
        "div.screen",
        {},
        live ? [image, h("div.note.title", {}, "Current image")] : placeholder(job),
      );
    });
  };
  const preview = (_, eventId) => {
    latest = eventId;
    loadPreview();
  };
  return { element, update, preview };
}

function placeholder({ state, queue_position, error }) {
  if (state === "failed")
    return emptyState(
      "The job failed",
      error?.detail,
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
function results(job, signal) {
  const route = path`v1/jobs/${job.id}`;
  const artefact = (name, label = named(name).label) =>
    new Source(label, route, { artefact: name });
  const before = job.result.artefacts.includes("before") ? artefact("before") : inputVolume(job);
  const result = new Source(before ? "After" : "Result", route);
  const views = new Map([
    ...(before
      ? [
          ["Wipe", [[before, result]]],
          ["Side by side", [[before], [result]]],
        ]
      : []),
    ["Result", [[result]]],
    ...job.result.artefacts
      .filter((name) => !["before", "model"].includes(name))
      .map((name) => [named(name).label, [[artefact(name)]]]),
  ]);
  const menu = select(
    [...views.keys()].map((name) => [name, name]),
    {
      "aria-label": "What to show",
      onchange: () => shown.show(views.get(menu.value)),
    },
  );
  const shown = viewer(views.get(menu.value), job.result, signal, views.size > 1 && menu);
  return shown.element;
}

/** The input, where the result is a changed copy of it. */
function inputVolume({ job, result }) {
  const [reference] = references(job).volume ?? [];
  if (!reference || result.kind !== "volume" || result.shape.length !== 3) return null;
  const [route, query] = inputRoute(reference, { kind: "volume", ...job.read?.volume });
  return new Source("Before", route, query);
}
