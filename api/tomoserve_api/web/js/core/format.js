// Numbers, times and names as people read them.

const UNITS = {
  mm: "mm",
  deg: "degrees",
  hu: "HU",
  s: "s",
  db: "dB",
  percent: "%",
  bytes: "bytes",
};
// Where the field's usual term is not its name.
const TERMS = {
  axis_column: { label: "Centre of rotation", unit: "column" },
  pixel_mm: { label: "Pixel size", unit: "mm" },
  voxel_mm: { label: "Voxel size", unit: "mm" },
};
const CAPITALS = /\b(psnr|ssim|snr|cnr|uid|id|mse|rmse|hu|tv)\b/g;

export function number(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e6)) {
    return value.toExponential(digits - 2).replace(/\.?0*e\+?/, "e");
  }
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${number(count / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

export function moment(iso) {
  return new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/** How long a job has run, or took. */
export function runTime(job) {
  if (!job.started) return null;
  const end = job.finished ? new Date(job.finished) : new Date();
  return duration(Math.max(0, end - new Date(job.started)) / 1000);
}

export function count(amount, noun) {
  return `${amount} ${noun}${amount === 1 ? "" : "s"}`;
}

export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** A field's name as a label and a unit: "source_to_axis_mm" gives "Source to axis" and "mm". */
export function named(name) {
  if (Object.hasOwn(TERMS, name)) return TERMS[name];
  const words = name.split("_");
  let unit = "";
  if (words.length > 1 && Object.hasOwn(UNITS, words.at(-1))) {
    unit = UNITS[words.pop()];
    if (words.at(-1) === "per" && words.pop()) unit = `1/${unit}`;
  }
  return { label: sentence(words.join(" ").replace(CAPITALS, (word) => word.toUpperCase())), unit };
}

/** The label of a field such as "geometry.axis_column". */
export function fieldLabel(field) {
  return named(field.split(".").at(-1)).label;
}

export function jobName({ name, method }) {
  return name || `${method} job`;
}

/** Any JSON value on one line, with a long list cut to its ends. */
export function brief(value) {
  if (Array.isArray(value)) {
    if (value.length <= 6) return value.map(brief).join(", ");
    return `${brief(value[0])}, ${brief(value[1])} … ${brief(value.at(-1))} (${value.length})`;
  }
  if (value && typeof value === "object") {
    const stated = Object.entries(value).filter(([, item]) => item !== null);
    return stated.map(([name, item]) => `${name.replaceAll("_", " ")} ${brief(item)}`).join(", ");
  }
  if (typeof value === "boolean") return value ? "yes" : "no";
  return typeof value === "number" ? number(value, 5) : String(value ?? "–");
}
