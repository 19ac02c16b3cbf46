// The uploaded datasets: use one again, run several, or delete them.

import { get, path, request, withQuery } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { bytes, moment } from "../core/format.js";
import { action, emptyState, table } from "../core/widgets.js";
import { KINDS } from "../submit/card.js";

export async function datasetsPage(signal) {
  const [body, spot, empty, pager] = [h("tbody"), h("div"), h("div"), h("div.buttons")];
  const list = table(["Batch", "Dataset", "Holds", "Shape", "Size", "Uploaded", ""], body);
  const ticked = () => [...body.querySelectorAll(":checked")].map((box) => box.value);
  const run = h(
    "button",
    { type: "button", onclick: () => (location.hash = `/from/${ticked().join(",")}`) },
    "Run as a batch",
  );
  const update = () => {
    run.disabled = ticked().length < 2;
    list.hidden = !body.children.length;
    fill(
      empty,
      list.hidden && emptyState("No datasets yet", h("a", { href: "#/" }, "Upload a scan")),
    );
  };
  const row = ({ id, name, kind, content, bytes: size, created }) => {
    const remove = action(".quiet", "Delete", spot, async () => {
      if (!confirm(`Delete ${name}? The results made from it are kept.`)) return;
      await request(path`v1/datasets/${id}`, { method: "DELETE" });
      element.remove();
      update();
    });
    const element = h(
      "tr",
      {},
      h(
        "td.narrow",
        {},
        h("input", {
          type: "checkbox",
          value: id,
          "aria-label": `Batch ${name}`,
          onchange: update,
        }),
      ),
      h("td.wide", {}, h("a", { href: `#/from/${id}`, title: "Start a job from it" }, name || id)),
      [KINDS[kind] ?? "Not settled", content?.shape?.join(" × "), bytes(size), moment(created)].map(
        (text) => h("td", {}, text),
      ),
      h("td.narrow.tight", {}, remove),
    );
    return element;
  };
  const load = async (cursor) => {
    const { items, next } = await get(withQuery("v1/datasets", { cursor }), signal);
    body.append(...items.map(row));
    fill(pager, next && action("", "Show older", spot, () => load(next)));
    update();
  };
  await load();
  return h(
    "div.column.datasets",
    {},
    h("div.pagehead", {}, h("h1", {}, "Datasets"), run),
    spot,
    list,
    empty,
    pager,
  );
}
