// Two results under one slice position, zoom and window, and what differs between them.

import { get, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { jobName } from "../core/format.js";
import { emptyState, notice } from "../core/widgets.js";
import { differences } from "../job/differences.js";
import { traitsOf } from "../job/traits.js";
import { difference, Source } from "../viewer/source.js";
import { viewerOf } from "../viewer/viewer.js";

export async function comparePage(signal, ...ids) {
  const jobs = await Promise.all(ids.map((id) => get(path`v1/jobs/${id}`, signal)));
  const names = jobs.map((job, at) => `${"AB"[at]}: ${jobName(job)} (${job.method})`);
  const links = jobs.map((job, at) => h("a", { href: `#/jobs/${job.id}` }, names[at]));
  const unfinished = jobs.findIndex((job) => job.state !== "succeeded");
  if (unfinished >= 0)
    return emptyState("Only results can be compared", [links[unfinished], " has none."]);
  const results = jobs.map((job) => job.result);
  if (results[0].kind !== results[1].kind)
    return emptyState("Projections cannot be compared with images", "Choose two of one kind.");

  const [traits, reports] = await Promise.all([
    Promise.all(jobs.map((job) => traitsOf(job, signal))),
    Promise.all(ids.map((id) => get(path`v1/jobs/${id}/report`, signal))),
  ]);
  const [a, b] = ids.map(
    (id, at) => new Source(names[at], path`v1/jobs/${id}`, { traits: traits[at] }),
  );
  const same = (name) => String(results[0][name]) === String(results[1][name]);
  const views = new Map([["Side by side", [[a], [b]]]]);
  if (same("shape")) views.set("Wipe", [[a, b]]);
  const subtractable = ["shape", "unit", "spacing_mm"].every(same);
  if (subtractable) views.set("Difference", [[difference("B − A", b, a)]]);
  // The planes and phases on offer are those of the result that has more.
  const [fuller] = results.toSorted(
    (p, q) => q.shape.length - p.shape.length || q.shape[0] - p.shape[0],
  );
  const used = reports.map((report, at) => ({ ...report.job, inputs: jobs[at].job.inputs ?? {} }));
  return [
    h(
      "div.pagehead",
      {},
      h("div.heading", {}, h("h1", {}, "Compare"), h("p.help", {}, links[0], " and ", links[1])),
    ),
    h(
      "div.workbench",
      {},
      h("div.stage", {}, viewerOf(views, fuller, signal).element),
      h(
        "aside.side",
        {},
        !subtractable &&
          notice(
            "info",
            same("shape")
              ? "The results differ in unit or voxel size, so there is no difference image."
              : "The results differ in shape, so there is no difference image. Each is fitted to its pane, and slices are matched by their relative position.",
          ),
        differences(["A", "B"], used),
      ),
    ),
  ];
}
