// The list of jobs, with filters, and the choice of two to compare.

import { get, poll, withQuery } from "../core/api.js";
import { fill, h, refill } from "../core/dom.js";
import { moment, runTime, sentence } from "../core/format.js";
import { badge, emptyState, select, table, troubleSpot } from "../core/widgets.js";

const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const TYPING_MS = 200;
// Kept while one looks at a job and comes back.
const filters = { state: "", method: "", name: "" };

export async function jobsPage(signal) {
  const methods = await get("v1/methods", signal);
  const [body, empty, pager] = [h("tbody"), h("div"), h("div.buttons")];
  const list = table(["Compare", "Job", "Method", "State", "Submitted", "Run time"], body);
  const compare = h(
    "button",
    {
      type: "button",
      disabled: true,
      onclick: () => (location.hash = `/compare/${chosen.join("/")}`),
    },
    "Compare two",
  );
  const [trouble, onTrouble] = troubleSpot();
  let [chosen, cursors, watching, rows] = [[], [], null, new Map()];

  const choose = (id, wanted) => {
    chosen = wanted ? [...chosen, id].slice(-2) : chosen.filter((other) => other !== id);
    for (const [rowId, row] of rows) row.box.checked = chosen.includes(rowId);
    compare.disabled = chosen.length < 2;
  };
  const show = ({ items, next }) => {
    rows = new Map(
      items.map((job) => [
        job.id,
        rows.get(job.id) ?? jobRow(job, chosen.includes(job.id), choose),
      ]),
    );
    for (const job of items) rows.get(job.id).update(job);
    refill(body, [...rows.keys()], () => [...rows.values()].map((row) => row.element));
    list.hidden = !items.length;
    const filtered = Object.values(filters).some(Boolean);
    refill(empty, [items.length, filtered], () => !items.length && nothing(filtered));
    const turn = (label, to) => h("button", { type: "button", onclick: () => watch(to) }, label);
    refill(pager, [cursors, next], () => [
      cursors.length > 0 && turn("Newer", cursors.slice(0, -1)),
      next && turn("Older", [...cursors, next]),
    ]);
  };
  const watch = (path, delay = 0) => {
    watching?.abort();
    const current = AbortSignal.any([signal, (watching = new AbortController()).signal]);
    cursors = path;
    const load = async () =>
      show(await get(withQuery("v1/jobs", { ...filters, cursor: cursors.at(-1) }), current));
    setTimeout(() => poll(load, { every: 2000, signal: current, onTrouble }), delay);
  };
  const filter = (name, label) => ({
    "aria-label": label,
    value: filters[name],
    oninput({ target }) {
      filters[name] = target.value;
      watch([], name === "name" ? TYPING_MS : 0);
    },
  });
  list.hidden = true;
  watch([]);
  return h(
    "div.column",
    {},
    h(
      "div.pagehead",
      {},
      h("h1", {}, "Jobs"),
      h(
        "div.buttons",
        {},
        h("input", { type: "search", placeholder: "Name contains…", ...filter("name", "Name") }),
        select(
          [["", "Any state"], ...STATES.map((state) => [state, sentence(state)])],
          filter("state", "State"),
        ),
        select(
          [["", "Any method"], ...methods.items.map(({ name }) => [name, name])],
          filter("method", "Method"),
        ),
        compare,
      ),
    ),
    trouble,
    list,
    empty,
    pager,
  );
}

function nothing(filtered) {
  if (filtered) return emptyState("No job matches", "Loosen the filters above.");
  return emptyState("No jobs yet", h("a", { href: "#/" }, "Submit a scan, or run a sample"));
}

function jobRow({ id, name, method, created }, checked, choose) {
  const box = h("input", {
    type: "checkbox",
    checked,
    "aria-label": `Compare ${name || id}`,
    onchange: () => choose(id, box.checked),
  });
  const [state, time] = [h("td"), h("td")];
  const element = h(
    "tr",
    {},
    h("td.narrow", {}, box),
    h("td.wide", {}, h("a", { href: `#/jobs/${id}` }, name || id)),
    h("td", {}, method),
    state,
    h("td", {}, moment(created)),
    time,
  );
  const update = (job) => {
    box.disabled = job.state !== "succeeded";
    const note = {
      running: `${Math.floor(100 * job.progress)}%`,
      queued: job.queue_position && `no. ${job.queue_position}`,
    };
    fill(state, badge(job.state), " ", h("span.help", {}, note[job.state]));
    fill(time, runTime(job));
  };
  return { element, box, update };
}
