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

  const [a, b] = jobs.map((job) => new Source(name(job), path`v1/jobs/${job.id}`));
  const alike = String(jobs[0].result.shape) === String(jobs[1].result.shape);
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
  const shown = viewer([[a], [b]], jobs[0].result, signal, alike && menu);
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
