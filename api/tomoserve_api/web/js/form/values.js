// A job as a nested object, edited by paths such as ["grid", "shape"].

export function valueAt(record, path) {
  return path.reduce((at, step) => at?.[step], record) ?? undefined;
}

/** Setting `undefined` removes the field, and the records that it leaves empty. */
export function setValue(record, [step, ...rest], value) {
  if (rest.length) setValue((record[step] ??= {}), rest, value);
  else record[step] = value;
  if (record[step] === undefined || (rest.length && !Object.keys(record[step]).length))
    delete record[step];
}

/** Whether the comma in `text` may mark thousands as well as decimals. */
export function hasDoubtfulComma(text) {
  return /^[+-]?[1-9]\d{0,2},\d{3}$/.test(text.trim());
}

/**
 * A number as typed, with a decimal point or comma. Other text stays text, for the service to
 * refuse. So does "1,500", which may be 1.5 or 1500.
 */
export function typedNumber(text) {
  const trimmed = text.trim().replace("−", "-");
  if (!trimmed) return undefined;
  const pointed = hasDoubtfulComma(trimmed) ? trimmed : trimmed.replace(",", ".");
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(pointed) ? Number(pointed) : trimmed;
}

export function typedJson(text) {
  try {
    return text.trim() ? JSON.parse(text) : undefined;
  } catch {
    return text;
  }
}
