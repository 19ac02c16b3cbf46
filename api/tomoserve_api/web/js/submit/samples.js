// One click runs a generated sample of a pipeline.

import { path, post, submitJob } from "../core/api.js";
import { h } from "../core/dom.js";
import { action } from "../core/widgets.js";

export function samples(items, methods) {
  const spot = h("div");
  const card = ({ name, title, description, method }) => {
    const { available, reason } = methods.find((known) => known.name === method);
    const label = [
      h("span.spread", {}, h("strong", {}, title), h("code", {}, method)),
      h("span.help", {}, available ? description : reason),
    ];
    const button = action(".sample", label, spot, async () => {
      const { job } = await post(path`v1/samples/${name}`);
      location.hash = `/jobs/${(await submitJob(job)).id}`;
    });
    return Object.assign(button, { disabled: !available });
  };
  return h(
    "section.stack",
    { "aria-label": "Samples" },
    h("h2", {}, "Or run a generated sample"),
    spot,
    h("div.samples", {}, items.map(card)),
  );
}
