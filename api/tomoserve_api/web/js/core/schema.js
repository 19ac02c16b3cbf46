// Reading JSON schemas as Pydantic writes them.

/** `node` with its `$ref` followed within `root`. */
export function resolve(node, root) {
  if (!node?.$ref) return node ?? {};
  const { $ref, ...own } = node;
  const target = $ref
    .split("/")
    .slice(1)
    .reduce((at, step) => at?.[step], root);
  return { ...resolve(target, root), ...own };
}

/** The alternatives that `node` allows, other than null. */
export function branches(node, root) {
  const resolved = resolve(node, root);
  const union = resolved.anyOf ?? resolved.oneOf;
  if (union) return union.flatMap((branch) => branches(branch, root));
  return resolved.type === "null" ? [] : [resolved];
}

/** The fixed values that a branch allows, or null where it allows others. */
export function choices(branch) {
  if ("const" in branch) return [branch.const];
  return branch.enum ?? (branch.type === "boolean" ? [true, false] : null);
}
