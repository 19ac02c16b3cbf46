// A form that sends one route's request, and shows the answer.

import { withQuery } from "../core/api.js";
import { fill, h, uniqueId } from "../core/dom.js";
import { bytes } from "../core/format.js";
import { resolve } from "../core/schema.js";
import { notice, prose } from "../core/widgets.js";
import { typeName } from "./shapes.js";

const SHOWN_CHARACTERS = 100_000;

export function trial(method, route, { parameters = [], requestBody }, root) {
  const typed = parameters
    .filter((parameter) => parameter.in !== "cookie")
    .map((parameter) => ({
      ...parameter,
      input: h("input", {
        id: uniqueId(),
        required: parameter.required ? "" : null,
        placeholder: typeName(parameter.schema, root),
      }),
    }));
  const body = bodyControl(requestBody?.content ?? {}, root);
  const answer = h("div.stack");
  let running = null;

  const send = async (event) => {
    event.preventDefault();
    running?.abort();
    const { signal } = (running = new AbortController());
    const values = (place) =>
      Object.fromEntries(
        typed
          .filter((it) => it.in === place && it.input.value)
          .map(({ name, input }) => [name, input.value]),
      );
    const address = route
      .slice(1)
      .replace(/\{(\w+)\}/g, (_, name) => encodeURIComponent(values("path")[name]));
    try {
      const options = {
        method,
        signal,
        body: body?.read(),
        headers: { ...body?.headers, ...values("header") },
      };
      await show(await fetch(withQuery(address, values("query")), options), answer);
    } catch (error) {
      if (!signal.aborted) fill(answer, notice("error", `The request failed: ${error.message}`));
    }
  };
  const labelled = (name, input, help) =>
    h("div.field", {}, h("label", { for: input.id }, name), input, h("p.help", {}, prose(help)));
  return h(
    "form.stack",
    { onsubmit: send },
    h(
      "div.fields",
      {},
      typed.map(({ name, in: place, input, description }) =>
        labelled([name, h("span.unit", {}, place)], input, description),
      ),
    ),
    body && labelled(body.label, body.input),
    h("div", {}, h("button.primary", {}, "Send")),
    answer,
  );
}

function bodyControl(media, root) {
  const id = uniqueId();
  if (media["application/json"]) {
    const input = h("textarea", {
      id,
      rows: 6,
      spellcheck: "false",
      value: JSON.stringify(example(media["application/json"], root), null, 2),
    });
    return {
      label: "JSON",
      input,
      read: () => input.value,
      headers: { "Content-Type": "application/json" },
    };
  }
  if (!media["multipart/form-data"]) return null;
  const input = h("input", { id, type: "file", multiple: true });
  const read = () => {
    const form = new FormData();
    for (const file of input.files) form.append("files", file);
    return form;
  };
  return { label: "Files", input, read };
}

/** The document's own example, or else the required fields, empty. */
function example({ example: stated, schema }, root) {
  const { required = [] } = resolve(schema, root);
  return (
    stated ??
    Object.fromEntries(required.map((name) => [name, name === "method" ? { name: "fbp" } : ""]))
  );
}

async function show(response, answer) {
  const type = response.headers.get("Content-Type") ?? "";
  const head = h(
    "p",
    { role: "status" },
    h("strong", {}, `${response.status} ${response.statusText}`),
    " ",
    h("span.type", {}, type),
  );
  const text = h("pre", { tabindex: 0 });
  if (response.status === 204) return fill(answer, head);
  if (!/json|^text\//.test(type)) {
    // A result may be larger than memory, so the browser fetches it as a download.
    await response.body.cancel();
    const size = Number(response.headers.get("Content-Length"));
    const link = h(
      "a",
      { href: response.url, download: "" },
      `Download${size ? ` (${bytes(size)})` : ""}`,
    );
    return fill(
      answer,
      head,
      type.startsWith("image/png") ? h("img", { src: response.url, alt: "The answer" }) : link,
    );
  }
  fill(answer, head, text);
  if (type.includes("json"))
    return fill(text, JSON.stringify(await response.json(), null, 2).slice(0, SHOWN_CHARACTERS));
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let chunk; !(chunk = await reader.read()).done;)
    fill(text, (text.textContent + chunk.value).slice(-SHOWN_CHARACTERS));
  return answer;
}
