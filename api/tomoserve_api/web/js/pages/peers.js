// Starting a job on what a peer holds: a series found in an archive, or a path in a folder.

import { get, path, post, submitJob } from "../core/api.js";
import { fill, h, uniqueId } from "../core/dom.js";
import { action, emptyState, notice, panel, select, table } from "../core/widgets.js";

const QUERY = [
  ["accession_number", "Accession number"],
  ["patient_id", "Patient ID"],
  ["patient_name", "Patient name"],
  ["study_date", "Study date", "date"],
];
const HEADINGS = ["Patient", "Study", "Series", "Images", "Job"];

const hasFiles = ({ kind }) => kind === "folder" || kind === "s3";
const labelled = (text, control) =>
  h("div.field", {}, h("label", { for: (control.id ||= uniqueId()) }, text), control);
const lines = (...texts) =>
  h(
    "td",
    {},
    texts.filter(Boolean).map((text) => h("div", {}, text)),
  );

export async function peersPage(signal) {
  const [{ items: peers }, { items: methods }] = await Promise.all([
    get("v1/peers", signal),
    get("v1/methods", signal),
  ]);
  const head = h("div.pagehead", {}, h("h1", {}, "Peers"));
  const sources = peers.filter((peer) => peer.search || (peer.pull && hasFiles(peer)));
  if (!sources.length) {
    const mend = "The operator names a PACS, a folder or a bucket in TOMOSERVE_PEERS.";
    return h("div.column", {}, head, emptyState("There is no peer to take an input from", mend));
  }
  const body = h("div.stack");
  const show = () => fill(body, peerForm(sources[choice.selectedIndex], choice, methods));
  const choice = select(
    sources.map(({ name }) => [name, name]),
    { onchange: () => [show(), choice.focus()] },
  );
  show();
  return h("div.column", {}, head, body);
}

function peerForm(peer, choice, methods) {
  const fitting = methods.filter(
    ({ available, roles: [first, ...rest] }) =>
      available &&
      (hasFiles(peer) || first.kind === "volume") &&
      !rest.some(({ required }) => required),
  );
  const method = select(fitting.map(({ name }) => [name, name]));
  const back = h("input", { type: "checkbox" });
  const [trouble, results] = [h("div"), h("div.stack")];

  async function start(wanted) {
    const [role] = fitting[method.selectedIndex].roles;
    const { id } = await submitJob({
      method: { name: method.value },
      pull: { [role.name]: { peer: peer.name, ...wanted } },
      deliver: back.checked ? [peer.name] : [],
    });
    location.hash = `#/jobs/${id}`;
  }

  async function search(query) {
    fill(results);
    const { items, more } = await post(path`v1/peers/${peer.name}/search`, query);
    const rows = items.map((series) => seriesRow(series, trouble, start));
    fill(
      results,
      more && notice("warning", "There are more studies than these. Narrow the search."),
      items.length
        ? panel("Series", table(HEADINGS, h("tbody", {}, rows)))
        : emptyState("Nothing found", "Numbers must be whole; a name may be just its start."),
    );
  }

  const fields = (hasFiles(peer) ? [["path", "File or folder within it"]] : QUERY).map(
    ([name, text, type = "text"]) => [name, text, h("input", { type, autocomplete: "off" })],
  );
  const stated = () =>
    Object.fromEntries(
      fields.map(([name, , input]) => [name, input.value.trim()]).filter(([, value]) => value),
    );
  const go = hasFiles(peer)
    ? action(".primary", "Start job", trouble, () => start({ path: "", ...stated() }))
    : action(".primary", "Search", trouble, () => search(stated()));
  const onkeydown = ({ key, target }) => key === "Enter" && target.matches("input") && go.click();
  return [
    panel(
      "Input",
      h(
        "div.fields",
        { onkeydown },
        labelled("Peer", choice),
        fields.map(([, text, input]) => labelled(text, input)),
        labelled("Method", method),
      ),
      h("div.row", {}, go, h("label.row", {}, back, `Send the result to ${peer.name}`)),
    ),
    trouble,
    results,
  ];
}

function seriesRow(series, trouble, start) {
  const { study_uid, series_uid, modality } = series;
  return h(
    "tr",
    {},
    lines(series.patient_name?.replace(/\^+/g, " "), series.patient_id, series.birth_date),
    lines(series.study_description, series.accession_number, series.study_date),
    lines([series.series_number, series.series_description].join(" ").trim(), modality),
    h("td", {}, series.instances),
    h(
      "td",
      {},
      (modality ?? "CT") === "CT" &&
        action("", "Start job", trouble, () => start({ study_uid, series_uid })),
    ),
  );
}
