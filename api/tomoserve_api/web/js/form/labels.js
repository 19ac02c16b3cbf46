// The service names a field as a job does, and the form shows it under a label.

import { fieldLabel, named } from "../core/format.js";

const NAME =
  /(?<![\w./-])(?:(method|geometry|grid|preprocess|output|read\.\w+)\.([\w.]*\w)|[a-z]+(?:_[a-z]+)+)(?![\w/-]|\.\w)/g;
const FOLDED = ["grid", "preprocess", "output"];

/** A function that puts the form's labels in place of the field names in a message. */
export function labeller(schema) {
  const known = new Set(
    Object.values(schema.$defs).flatMap(({ properties = {} }) => Object.keys(properties)),
  );
  return (message) =>
    message.replace(NAME, (name, part, rest = name) => {
      if (!rest.split(".").every((step) => known.has(step))) return name; // such as grid.npy
      if (name === "method.name") return "“Method”";
      return `“${fieldLabel(name)}”${FOLDED.includes(part) ? ` under ${named(part).label}` : ""}`;
    });
}
