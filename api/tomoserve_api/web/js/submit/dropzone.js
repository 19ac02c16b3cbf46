// Files or a folder, dropped or chosen, uploaded as one dataset.

import { upload } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { bytes, count } from "../core/format.js";
import { notice } from "../core/widgets.js";

/** Every file below a dropped entry, with its path. */
async function walk(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
    return [{ file, name: entry.fullPath.slice(1) }];
  }
  const [reader, found] = [entry.createReader(), []];
  // A reader gives at most 100 entries a call.
  for (
    let batch;
    (batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length;
  ) {
    found.push(...(await Promise.all(batch.map(walk))).flat());
  }
  return found;
}

async function dropped({ items }) {
  const files = [...items]
    .filter((item) => item.kind === "file")
    .map((item) => {
      const entry = item.webkitGetAsEntry();
      return entry ? walk(entry) : [{ file: item.getAsFile(), name: item.getAsFile().name }];
    });
  return (await Promise.all(files)).flat();
}

export function dropzone({ title, hint, signal, onDataset }) {
  const spot = h("div");
  const picker = (label, attributes) => {
    const input = h("input", {
      type: "file",
      hidden: true,
      ...attributes,
      onchange() {
        const files = [...input.files].map((file) => ({
          file,
          name: file.webkitRelativePath || file.name,
        }));
        input.value = ""; // so that the same file, once mended, can be chosen again
        send(files);
      },
    });
    return [h("button", { type: "button", onclick: () => input.click() }, label), input];
  };
  const invitation = h(
    "div.invitation",
    {},
    h("strong", {}, title),
    hint && h("p.help", {}, hint),
    h(
      "div.buttons",
      {},
      picker("Choose files", { multiple: true }),
      picker("Choose a folder", { webkitdirectory: "" }),
    ),
  );
  const sending = h("div.invitation", { hidden: true });
  const zone = h(
    "div.dropzone",
    {
      ondragover: () => zone.classList.add("over"),
      ondragleave: () => zone.classList.remove("over"),
      ondrop(event) {
        zone.classList.remove("over");
        if (sending.hidden) send(dropped(event.dataTransfer));
      },
    },
    invitation,
    sending,
  );

  async function send(listing) {
    const stop = new AbortController();
    const [text, bar] = [
      h("strong", {}, "Listing the files…"),
      h("progress", { "aria-label": "Upload" }),
    ];
    fill(
      sending,
      text,
      bar,
      h("button.quiet", { type: "button", onclick: () => stop.abort() }, "Cancel upload"),
    );
    fill(spot);
    [invitation.hidden, sending.hidden] = [true, false];
    try {
      const files = await listing;
      if (!files.length) throw new Error("There is no file in what was given.");
      const onProgress = (sent, total) => {
        Object.assign(bar, { max: total, value: sent });
        fill(
          text,
          sent < total
            ? `Uploading ${count(files.length, "file")}: ${bytes(sent)} of ${bytes(total)}`
            : "Reading…",
        );
      };
      await onDataset(await upload(files, onProgress, AbortSignal.any([signal, stop.signal])));
    } catch (error) {
      if (error.name !== "AbortError") fill(spot, notice("error", error.message));
    } finally {
      [invitation.hidden, sending.hidden] = [false, true];
    }
  }
  return h("div.stack", {}, zone, spot);
}
