// Two results under one slice position, zoom and window.

import { get, path } from "../core/api.js";
import { h } from "../core/dom.js";
import { emptyState, notice, select } from "../core/widgets.js";
import { Source } from "../viewer/source.js";
import { viewer } from "../viewer/viewer.js";

export async function comparePage(signal, ...ids) {
  const jobs = await Promise.all(ids.map((id) => get(path`v1/jobs/${id}`, signal)));
  const name = (job) => (job.label ? `${job.label} (${job.method})` : job.method);
  const link = (job) => h("a", { href: `#/jobs/${job.id}` }, name(job));
  const unfinished = jobs.find((job) => job.state !== "succeeded");
  if (unfinished)
    return emptyState("Only results can be compared", [link(unfinished), " has none."]);
  const results = jobs.map((job) => job.result);
  if (results[0].kind !== results[1].kind)
    return emptyState("Projections cannot be compared with images", "Choose two of one kind.");

  const [a, b] = jobs.map((job) => new Source(name(job), path`v1/jobs/${job.id}`));
  const alike = String(results[0].shape) === String(results[1].shape);
  // The planes and phases on offer are those of the result that has more.
  const [fuller] = results.toSorted(
    (p, q) => q.shape.length - p.shape.length || q.shape[0] - p.shape[0],
  );
  const menu = select(
    [
      ["apart", "Side by side"],
      ["wipe", "Wipe"],
    ],
    {
      "aria-label": "What to show",
      onchange: () => shown.show(menu.value === "wipe" ? [[a, b]] : [[a], [b]]),
    },
  );
  const shown = viewer([[a], [b]], fuller, signal, alike && menu);
  return [
    h(
      "div.pagehead",
      {},
      h(
        "div.heading",
        {},
        h("h1", {}, "Compare"),
        h("p.help", {}, link(jobs[0]), " and ", link(jobs[1])),
      ),
    ),
    !alike &&
      notice(
        "info",
        "The results differ in shape. Each is fitted to its pane, and slices are matched by their relative position.",
      ),
    h("div.stage", {}, shown.element),
  ];
}
