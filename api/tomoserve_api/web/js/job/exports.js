// Taking a result away: downloads, and delivery to a named peer.

import { get, path, poll, post, request, withQuery } from "../core/api.js";
import { fill, h, refill } from "../core/dom.js";
import { count, named } from "../core/format.js";
import { action, badge, notice, panel, select, troubleSpot } from "../core/widgets.js";
import { picture } from "../viewer/grey.js";

const LABELS = {
  dicom: "DICOM",
  nifti: "NIfTI",
  nrrd: "NRRD",
  tiff: "TIFF",
  tiff16: "16-bit TIFF",
  tiff_folder: "TIFFs",
  tiff16_folder: "16-bit TIFFs",
  zarr: "OME-Zarr",
  h5: "HDF5",
  npy: "NumPy",
  png: "PNG",
};

/** `offered` names the service's formats. Those of plugins come last. A PNG is of `view`. */
export function downloads(job, offered, view) {
  const [spot, warnings] = [h("div"), h("div.stack")];
  const button = (label, query) =>
    action("", label, spot, async () => {
      const address = withQuery(path`v1/jobs/${job.id}/result`, { ...query, named: true });
      // One byte first: the service converts meanwhile, and a refusal can be shown here.
      const response = await request(address, {
        headers: { Range: "bytes=0-0" },
        cache: "no-store",
      });
      await response.blob();
      const notes = JSON.parse(response.headers.get("Tomoserve-Warnings") ?? "[]");
      fill(
        warnings,
        notes.map((text) => notice("warning", text)),
      );
      h("a", { href: address, download: "" }).click();
    });
  const png = action("", "PNG", spot, async () => {
    const slice = view.lead;
    if (!slice) throw new Error("There is no image on the screen yet.");
    const place = [view.noun(slice.plane), slice.index];
    if (view.phases.length) place.push(view.phases[slice.phase]);
    const href = URL.createObjectURL(await picture(slice, view.windowFor(slice)));
    h("a", { href, download: `${fileStem(job)}-${place.join("-").toLowerCase()}.png` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
  png.title = "The slice on the screen, in its window";
  const formats = [...new Set([...Object.keys(LABELS), ...offered])].filter(
    (format) => format !== "dicom" || job.result.kind === "volume",
  );
  return panel(
    "Download",
    h(
      "div.formats",
      {},
      formats.map((format) =>
        format === "png" ? png : button(LABELS[format] ?? format.toUpperCase(), { format }),
      ),
    ),
    h(
      "div.buttons",
      {},
      job.result.artefacts.map((artefact) =>
        button(named(artefact).label, { artefact, format: artefact === "model" ? null : "nifti" }),
      ),
      h(
        "a.help",
        { href: path`v1/jobs/${job.id}/report`, download: `${fileStem(job)}-report.json` },
        "Report as JSON",
      ),
    ),
    spot,
    warnings,
  );
}

/** As the service names its downloads. The browser replaces what a file name cannot hold. */
function fileStem({ id, label, name, method }) {
  const stem =
    label || name.replace(/((\.ome)?\.[a-z][a-z0-9]{0,7}(\.gz)?)?( and \d+ more)?$/i, "");
  return stem ? `${stem.replace(/\s+/g, "_")}-${method}` : id;
}

export function deliveries(job, peers, signal) {
  const route = path`v1/jobs/${job.id}`;
  if (!peers.length) {
    return panel(
      "Send to PACS",
      h(
        "p.help",
        {},
        "This service knows no PACS. Its operator names them as peers in the settings.",
      ),
    );
  }
  const list = h("div.stack", { role: "status" });
  const [spot, onTrouble] = troubleSpot();
  const show = (items = []) => {
    refill(list, items, () => items.map(delivery));
    return items.some(({ state }) => ["waiting", "pending"].includes(state));
  };
  const watch = () =>
    poll(async () => show((await get(route, signal)).deliveries), {
      every: 1500,
      signal,
      onTrouble,
    });
  const peer = select(
    peers.map(({ name }) => [name, name]),
    { "aria-label": "Peer" },
  );
  const send = action("", "Send", spot, async () => {
    await post(`${route}/deliveries`, { peer: peer.value });
    watch();
  });
  if (show(job.deliveries)) watch();
  return panel("Send to PACS", h("div.row", {}, peer, send), spot, list);
}

function delivery({ peer, state, attempts, error, path: place, warnings }) {
  return h(
    "div",
    {},
    h("div.spread", {}, peer, badge(state)),
    error && h("p.help", {}, `${error} (${count(attempts, "attempt")})`),
    place && h("p.help", {}, place),
    warnings.map((text) => notice("warning", text)),
  );
}
