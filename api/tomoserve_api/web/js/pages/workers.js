// The workers, their devices, and how much waits for them.

import { get, poll } from "../core/api.js";
import { h, refill } from "../core/dom.js";
import { badge, emptyState, table, troubleSpot } from "../core/widgets.js";

export function workersPage(signal) {
  const body = h("div.stack");
  const [trouble, onTrouble] = troubleSpot();
  const load = async () => {
    const { items, queued, running } = await get("v1/workers", signal);
    const workers = items.map(({ id, host, device, description, state }) => [
      id,
      host,
      device,
      description,
      badge(state),
    ]);
    refill(body, [items.map(({ id, state }) => [id, state]), queued, running], () => [
      h(
        "div.figures",
        {},
        figure(items.length, "Workers"),
        figure(running, "Jobs running"),
        figure(queued, "Jobs queued"),
      ),
      items.length
        ? table(
            ["Worker", "Host", "Device", "Description", "State"],
            h(
              "tbody",
              {},
              workers.map((cells) =>
                h(
                  "tr",
                  {},
                  cells.map((cell) => h("td", {}, cell)),
                ),
              ),
            ),
          )
        : emptyState("No worker is running", [
            "Jobs are kept, and start once one is: run ",
            h("code", {}, "tomoserve worker"),
            ".",
          ]),
    ]);
  };
  poll(load, { every: 2000, signal, onTrouble });
  return h("div.column", {}, h("div.pagehead", {}, h("h1", {}, "Workers")), trouble, body);
}

function figure(value, label) {
  return h("div.panel", {}, h("h2", {}, label), h("strong", {}, String(value)));
}
