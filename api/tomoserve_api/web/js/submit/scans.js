// Whether many files are one input, or a scan each. Files are `{file, name}`, with the name a path.

const WHOLE_SCAN = /\.(h5|hdf5?|nxs?|npz|mat|txrm|zip|tar|tgz|tar\.gz|nii|nii\.gz|nrrd|mha)$/i;
const PART_OF_A_SCAN =
  /(^|[^a-z])(flat|dark|white|bright|ob|open.?beam|ref|angles|theta)s?(field)?s?([^a-z]|$)/i;
const FRAME = /\.(png|jpe?g|bmp|dcm|ima|edf|fits?)$|^[^.]*$|\.\d+$/i;
const CLUTTER = /^(\.|__MACOSX$|thumbs\.db$|desktop\.ini$|readme|licen[cs]e)|\.(md|pdf)$/i;
// More files than this, of a format that holds frames as well as stacks, are the views of one scan.
const MOST_STACKS = 100;

/** The files by the file or folder that each came in, below a folder that holds them all. */
export function entries(files) {
  const top = files[0].name.split("/")[0];
  const skipped = files.every(({ name }) => name.startsWith(`${top}/`)) ? top.length + 1 : 0;
  const groups = new Map();
  for (const { file, name } of files) {
    const own = name.slice(skipped);
    const [entry] = own.split("/");
    if (CLUTTER.test(entry)) continue;
    (groups.get(entry) ?? groups.set(entry, []).get(entry)).push({ file, name: own });
  }
  const natural = new Intl.Collator(undefined, { numeric: true });
  return [...groups]
    .map(([name, held]) => ({
      name,
      files: held,
      folder: held[0].name !== name,
      nested: skipped > 0,
    }))
    .sort((a, b) => natural.compare(a.name, b.name));
}

export function couldBeMany(groups) {
  const loose = groups.filter(({ name, folder }) => !folder && !WHOLE_SCAN.test(name));
  return (
    groups.length > 1 && loose.length <= MOST_STACKS && !loose.some(({ name }) => FRAME.test(name))
  );
}

/** Several files of one format that holds a whole scan, or several folders dropped side by side. */
export function looksLikeMany(groups) {
  if (!couldBeMany(groups) || groups.some(({ name }) => PART_OF_A_SCAN.test(name))) return false;
  if (groups.every(({ folder, nested }) => folder && !nested)) return true;
  const suffixes = groups.map(
    ({ name, folder }) => !folder && WHOLE_SCAN.exec(name)?.[1].toLowerCase(),
  );
  return Boolean(suffixes[0]) && new Set(suffixes).size === 1;
}
