// Files or a folder, dropped or chosen, uploaded as one dataset or as one for each scan.

import { path, request, upload } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { bytes, count } from "../core/format.js";
import { notice } from "../core/widgets.js";
import { couldBeMany, entries, looksLikeMany } from "./scans.js";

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

/** A dataset that cannot be deleted now is left to expire. */
function discard({ id }) {
  return request(path`v1/datasets/${id}`, { method: "DELETE" }).catch(() => {});
}

/**
 * With `many`, the files may be several scans. `onUpload` gets the `datasets`, the `refusals` of
 * single scans, and as `otherwise` the `label` and `send` of the other way to group the files.
 */
export function dropzone({ title, hint, many, signal, onUpload }) {
  const spot = h("div.stack");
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

  async function send(listing, apart) {
    const stop = new AbortController();
    const stopped = AbortSignal.any([signal, stop.signal]);
    let otherwise = null;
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
      const groups = many ? entries(files) : [];
      apart ??= looksLikeMany(groups);
      const [datasets, refusals] = [[], []];
      if (couldBeMany(groups)) {
        otherwise = {
          label: apart ? "Read the files as one input" : `Read as ${groups.length} separate inputs`,
          async send() {
            await Promise.all(datasets.map(discard));
            send(files, !apart);
          },
        };
      }
      for (const [at, group] of (apart ? groups : [{ files }]).entries()) {
        const what = apart ? `${at + 1} of ${groups.length}` : count(files.length, "file");
        const onProgress = (sent, total) => {
          Object.assign(bar, { max: total, value: sent });
          fill(
            text,
            sent < total
              ? `Uploading ${what}: ${bytes(sent)} of ${bytes(total)}`
              : `Reading ${what}…`,
          );
        };
        try {
          stopped.throwIfAborted();
          datasets.push(await upload(group.files, onProgress, stopped));
        } catch (error) {
          if (!apart || stopped.aborted) throw error;
          refusals.push(`${group.name} is left out. ${error.message}`);
        }
      }
      if (!datasets.length) throw new Error(refusals[0]);
      await onUpload({ datasets, refusals, otherwise });
    } catch (error) {
      if (error.name === "AbortError") return;
      const other =
        otherwise &&
        h("div", {}, h("button", { type: "button", onclick: otherwise.send }, otherwise.label));
      fill(spot, notice("error", error.message), other);
    } finally {
      [invitation.hidden, sending.hidden] = [false, true];
    }
  }
  return h("div.stack", {}, zone, spot);
}
