// One input of the job being written: a dataset, or the result of a job.

import { get, withQuery } from "../core/api.js";
import { inputRoute, isResult } from "../job/inputs.js";

export class Input {
  /** The job's `read` fields for this input, and the `kind` to read it as. */
  choices = {};

  /** `dataset` is the service's description, of which `content` is null while it is ambiguous. */
  constructor(reference, dataset) {
    this.reference = reference;
    this.dataset = dataset;
  }

  static async load(reference, choices, signal) {
    const input = new Input(reference, null);
    await input.choose(choices, signal);
    return input;
  }

  get kind() {
    return this.dataset.kind;
  }

  /** Read it again in another way. A refusal leaves it as it was. */
  async choose(choices, signal) {
    const [route, query] = inputRoute(this.reference, choices);
    this.dataset = isResult(this.reference)
      ? asDataset(await get(route, signal), query.artefact)
      : await get(withQuery(route, query), signal);
    this.choices = choices;
  }

  /** The address of a picture of it, where it has one. */
  get picture() {
    const [route, query] = inputRoute(this.reference, this.choices);
    if (!["scan", "volume"].includes(this.kind)) return null;
    return isResult(this.reference) && !query.artefact
      ? `${route}/preview.png`
      : withQuery(`${route}/preview.png`, query);
  }
}

function asDataset({ id, name: source, result: { kind, shape, unit, spacing_mm } }, artefact) {
  const name = `${artefact ?? "Result"} of ${source || id}`;
  if (artefact)
    return {
      name,
      kind: artefact === "model" ? "model" : "volume",
      content: { stated: {}, notes: [] },
    };
  return {
    name,
    kind,
    content: { kind, format: "result", shape, stated: { unit, spacing_mm }, notes: [] },
  };
}
