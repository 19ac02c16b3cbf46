// What was read from an input, with its picture and the ways of reading it otherwise.

import { fill, h, uniqueId } from "../core/dom.js";
import { brief, bytes, count } from "../core/format.js";
import { facts, folded, notice, select } from "../core/widgets.js";
import { isResult } from "../job/inputs.js";
import { rawFields } from "./raw.js";

export const KINDS = { scan: "Projections", volume: "Images", mesh: "Mesh", model: "Model" };
const AXES = { scan: "view × row × column", volume: "slice × y × x" };

/**
 * `role` is unset until a method is chosen. `bare` says that the files could hold projections or
 * images. A `viewer` takes the place of its picture. `onChange` follows a new reading.
 */
export function inputCard(input, { role, bare, viewer, signal, onChange, onRemove }) {
  const {
    name,
    files,
    bytes: size,
    kind,
    content,
    ambiguity,
    choice,
    candidates = [],
  } = input.dataset;
  const spot = h("div");
  const choose = (changes) =>
    input.choose({ ...input.choices, ...changes }, signal).then(onChange, (error) => {
      if (!signal.aborted) fill(spot, notice("error", error.message));
    });
  const option = (key, label, build) => {
    const id = uniqueId();
    const attributes = {
      id,
      value: input.choices[key] ?? "",
      onchange: ({ target }) => choose({ [key]: target.value.trim() }),
    };
    return h(
      "div.field",
      { "data-field": `read.${role}.${key}` },
      h("label", { for: id }, label),
      build(attributes),
    );
  };
  const text = (placeholder) => (attributes) => h("input", { ...attributes, placeholder });
  const pick = (options) => (attributes) => select(options, attributes);
  const arrays = !isResult(input.reference) && content?.format !== "dicom" && choice !== "series";
  const kinds = [
    ["", `${KINDS[kind]}, by its looks`],
    ["scan", KINDS.scan],
    ["volume", KINDS.volume],
  ];
  const otherwise = [
    (choice === "raw" || input.choices.raw) &&
      rawFields(input.choices.raw, role, (raw) => choose({ raw })),
    content?.format === "dicom" && option("series", "Series", text("The only one")),
    arrays && option("array", "Array", text("The only one")),
    arrays &&
      option("axis_order", "Axis order", text(kind === "volume" ? "slice,y,x" : "view,row,column")),
    (content?.shape?.length === 4 || input.choices.phase !== undefined) &&
      option("phase", "Phase", text("From 0")),
  ].filter(Boolean);
  const picture =
    !viewer &&
    input.picture &&
    h("img", {
      src: input.picture,
      alt: "A picture of the input",
      onerror: () => picture.remove(),
    });
  return h(
    "div.card",
    { "data-field": `inputs.${role}` },
    h(
      "div.spread",
      {},
      h("strong.name", {}, name),
      h("button.quiet", { type: "button", onclick: onRemove }, "Remove"),
    ),
    viewer ?? picture,
    ambiguity && [
      notice("warning", ambiguity),
      candidates.length > 0
        ? option(
            choice,
            "Take",
            pick([["", "Choose…"], ...candidates.map((candidate) => [candidate, candidate])]),
          )
        : otherwise,
    ],
    content &&
      facts({
        holds: KINDS[kind],
        format: content.format,
        upload: files && `${count(files, "file")}, ${bytes(size)}`,
        shape:
          content.shape &&
          `${content.shape.join(" × ")}${content.shape.length === 3 ? ` (${AXES[kind]})` : ""}`,
        type: content.dtype,
        ...content.stated,
        angles_deg: angles(content.stated.angles_deg),
      }),
    content?.notes.map((note) => notice("warning", note)),
    kind in AXES &&
      bare &&
      option("kind", "Read as", pick(kinds.slice(input.choices.kind ? 1 : 0))),
    kind in AXES &&
      otherwise.length > 0 &&
      folded("Read it differently", h("div.fields", {}, otherwise)),
    spot,
  );
}

function angles(stated) {
  return stated?.count
    ? `${stated.count}, from ${brief(stated.first)} to ${brief(stated.last)}`
    : stated;
}
