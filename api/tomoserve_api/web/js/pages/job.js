// One job: watch it, look at its result, take it away.

import { get, path, poll } from "../core/api.js";
import { fill, h, refill } from "../core/dom.js";
import { jobName, moment, runTime } from "../core/format.js";
import { badge, troubleSpot } from "../core/widgets.js";
import { labeller } from "../form/labels.js";
import { actions } from "../job/actions.js";
import { curves } from "../job/curves.js";
import { details } from "../job/details.js";
import { followJob, isFinal } from "../job/events.js";
import { deliveries, downloads } from "../job/exports.js";
import { stage } from "../job/stage.js";
import { status } from "../job/status.js";
import { assumesSize, traitsOf } from "../job/traits.js";

export async function jobPage(signal, id) {
  const route = path`v1/jobs/${id}`;
  const [first, { formats, schema }] = await Promise.all([
    get(route, signal),
    get("v1/methods", signal),
  ]);
  let job = first;
  const labelled = labeller(schema);
  const [heading, buttons, spot] = [h("div.heading"), h("div.buttons"), h("div")];
  const [exports, more] = [h("div.stack"), h("div.stack", {}, details(job, null))];
  const [trouble, onTrouble] = troubleSpot();
  const polling = { every: 1000, signal, onTrouble };
  const [screen, convergence, progress] = [
    stage(id, labelled, signal),
    curves(job),
    status(id, labelled, accept),
  ];

  function show() {
    refill(heading, [job.state, job.finished], () => headline(job));
    refill(buttons, job.state === "succeeded", () => actions(job, spot));
    screen.update(job);
    progress.update(job);
  }

  /** Answers may overtake each other, and a job that has ended stays so. */
  function accept(record) {
    if (isFinal(job.state)) return;
    job = record;
    show();
    if (job.state === "succeeded") poll(showResult, polling);
  }

  async function showResult() {
    const [report, peers, traits] = await Promise.all([
      get(`${route}/report`, signal),
      get("v1/peers", signal),
      traitsOf(job, signal),
    ]);
    const view = screen.open(traits);
    // A PACS takes only images.
    const images = job.result.kind === "volume";
    const takers = peers.items.filter(({ kind }) => images || ["folder", "s3"].includes(kind));
    const sending = (images || takers.length > 0) && deliveries(job, takers, signal);
    fill(exports, downloads(job, formats, view), takers.length > 0 && sending);
    fill(more, details(job, report), takers.length === 0 && sending);
    return false;
  }

  // Events say nothing of the queue, so the record is polled as well.
  async function refresh() {
    if (!isFinal(job.state)) accept(await get(route, signal));
    return !isFinal(job.state);
  }

  show();
  poll(job.state === "succeeded" ? showResult : refresh, polling);
  followJob(
    id,
    {
      metrics: convergence.add,
      preview: screen.preview,
      state: () => poll(() => refresh().then(() => false), polling),
      progress({ stage, progress: done, seconds_left }) {
        if (job.state === "running" && done >= job.progress)
          accept({ ...job, stage, progress: done, seconds_left });
      },
    },
    signal,
  );

  return [
    h("div.pagehead", {}, heading, buttons),
    spot,
    trouble,
    h(
      "div.workbench",
      {},
      screen.element,
      h("aside.side", {}, progress.elements, exports, convergence.element, more),
    ),
  ];
}

function headline(job) {
  const unit = job.result?.unit === "1/mm" && assumesSize(job) ? "1/pixel" : job.result?.unit;
  const size = job.result && `${job.result.shape.join(" × ")}${unit ? `, ${unit}` : ""}`;
  const notes = [
    job.method,
    size,
    moment(job.created),
    job.finished && job.started && `took ${runTime(job)}`,
  ];
  return [
    h("div.row", { role: "status" }, h("h1", {}, jobName(job)), badge(job.state)),
    h(
      "p.help",
      {},
      notes.filter(Boolean).join("  ·  "),
      "  ·  ",
      h("a", { href: `#/jobs/${job.id}` }, job.id),
    ),
  ];
}
