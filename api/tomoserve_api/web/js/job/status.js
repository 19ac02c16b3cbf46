// The state of a job, its progress, and its warnings.

import { path, post } from "../core/api.js";
import { fill, h, refill } from "../core/dom.js";
import { duration, runTime, sentence } from "../core/format.js";
import { action, notice, panel } from "../core/widgets.js";
import { isFinal } from "./events.js";

export function status(jobId, labelled, onChange) {
  const [stage, time, spot, warnings] = [h("span"), h("span.help"), h("div"), h("div.stack")];
  const bar = h("progress", { max: 1, "aria-label": "Progress" });
  const cancel = action(".danger", "Cancel job", spot, async () =>
    onChange(await post(path`v1/jobs/${jobId}/cancel`)),
  );
  const progress = panel(
    "Progress",
    h("div.spread", {}, stage, time),
    bar,
    h("div", {}, cancel),
    spot,
  );

  const update = (job) => {
    progress.hidden = isFinal(job.state);
    bar.value = job.progress;
    if (job.state === "queued") {
      fill(stage, job.queue_position ? `Position ${job.queue_position} in the queue` : "Queued");
      fill(time);
    } else {
      fill(stage, `${sentence(job.stage ?? "starting")} · ${Math.floor(100 * job.progress)}%`);
      fill(time, job.seconds_left === null ? runTime(job) : `${duration(job.seconds_left)} left`);
    }
    refill(warnings, [job.error, job.warnings], () => [
      job.error && notice("error", labelled(job.error.detail)),
      job.warnings.map((text) => notice("warning", labelled(text))),
    ]);
  };
  return { elements: [progress, warnings], update };
}
