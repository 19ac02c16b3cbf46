// The shape and type of files that have no header.

import { h, uniqueId } from "../core/dom.js";
import { select } from "../core/widgets.js";

const TYPES = ["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"];

/** `onChange` gets the job's `raw`, once a shape is typed. */
export function rawFields(stated, role, onChange) {
  const onchange = () => {
    const sizes = (shape.value.match(/\d+/g) ?? []).map(Number);
    if (sizes.length) onChange({ shape: sizes, dtype: dtype.value, offset: Number(offset.value) });
  };
  const known = [...TYPES, ...TYPES.slice(1).map((type) => `${type}be`), stated?.dtype ?? "uint16"];
  const shape = h("input", {
    value: stated?.shape.join(" × ") ?? "",
    placeholder: "rows × columns",
    onchange,
  });
  const dtype = select(
    [...new Set(known)].map((type) => [type, type.replace(/be$/, ", big-endian")]),
    { value: stated?.dtype ?? "uint16", onchange },
  );
  const offset = h("input", { type: "number", min: 0, value: stated?.offset ?? 0, onchange });
  const fields = {
    "Type of the values": dtype,
    "Bytes to skip": offset,
    "Shape of one file": shape,
  };
  return Object.entries(fields).map(([label, control]) => {
    control.id = uniqueId();
    return h(
      "div.field",
      { "data-field": `read.${role}.raw` },
      h("label", { for: control.id }, label),
      control,
    );
  });
}
