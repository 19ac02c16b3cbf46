// A form belongs to its entry in the browser's history, so Back, Forward and a reload find it.

import { idempotencyKey } from "../core/api.js";
import { Draft } from "./draft.js";

// Whole, with what names a patient. The history is written to disk, and gets a draft without that.
const drafts = new Map();

export function remember(draft) {
  const key = history.state?.key ?? idempotencyKey();
  drafts.set(key, draft);
  try {
    history.replaceState({ key, draft: draft.snapshot() }, "", "#/draft");
  } catch {
    // Browsers limit how often the history may change. The next edit stores it.
  }
}

export async function recall(methods, signal) {
  const { key, draft: snapshot } = history.state ?? {};
  if (drafts.has(key)) return drafts.get(key);
  const draft = new Draft(methods);
  if (snapshot) await draft.restore(snapshot, signal);
  return draft;
}
