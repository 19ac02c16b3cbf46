// A request as a command for a POSIX shell.

import { h } from "./dom.js";
import { session } from "./session.js";
import { notice } from "./widgets.js";

/** Within single quotes a shell expands nothing, so only the quote itself needs care. */
function quoted(text) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

export function curl(method, route, json) {
  return [
    `curl -X ${method} ${quoted(new URL(route, document.baseURI).href)}`,
    session.keys && '-H "Authorization: Bearer $TOMOSERVE_API_KEY"',
    json && "-H 'Content-Type: application/json'",
    json && `--data-raw ${quoted(json)}`,
  ]
    .filter(Boolean)
    .join(" \\\n  ");
}

/** Copies `command`, and shows it too, as a page served over plain HTTP has no clipboard. */
export async function copyCommand(command) {
  const copied = await navigator.clipboard?.writeText(command).then(
    () => true,
    () => false,
  );
  return notice(
    "info",
    copied ? "Copied to the clipboard." : "Select the command and copy it.",
    h("pre.command", { tabindex: 0 }, command),
  );
}
