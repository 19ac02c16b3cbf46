// What can be done with a job as a whole.

import { path, request } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { copyCommand, curl } from "../core/curl.js";
import { action } from "../core/widgets.js";

export function actions(job, spot) {
  const remove = async () => {
    if (!confirm("Delete this job and its result? This cannot be undone.")) return;
    await request(path`v1/jobs/${job.id}`, { method: "DELETE" });
    location.hash = "/jobs";
  };
  const command = curl("POST", "v1/jobs", JSON.stringify(job.job));
  return [
    h("a.button", { href: `#/again/${job.id}` }, "Run again with changes"),
    job.state === "succeeded" && h("a.button", { href: `#/from/${job.id}` }, "Use as input"),
    action("", "Copy as curl", spot, async () => fill(spot, await copyCommand(command))),
    action(".quiet", "Delete", spot, remove),
  ];
}
