// A job's server-sent events.

import { path } from "../core/api.js";

const REOPEN_MS = 2000;

export function isFinal(state) {
  return ["succeeded", "failed", "cancelled"].includes(state);
}

/**
 * Give each event's data and id to the handler of its name, until the job ends. A new stream
 * replays from the start, so the handlers must take an event twice.
 */
export function followJob(id, handlers, signal) {
  let stream = null;
  let ended = false;
  const open = () => {
    stream?.close();
    // A browser has six connections to a server, which tabs in the background must not use up.
    if (ended || signal.aborted || document.hidden) return;
    const opened = (stream = new EventSource(path`v1/jobs/${id}/events`));
    for (const [name, handle] of Object.entries(handlers)) {
      opened.addEventListener(name, (event) => handle(JSON.parse(event.data), event.lastEventId));
    }
    opened.addEventListener("state", (event) => {
      ended = isFinal(JSON.parse(event.data).state);
      if (ended) opened.close();
    });
    // The browser resumes a dropped stream by Last-Event-ID, but gives up after a refusal.
    opened.onerror = () => opened.readyState === EventSource.CLOSED && setTimeout(open, REOPEN_MS);
  };
  document.addEventListener("visibilitychange", open, { signal });
  signal.addEventListener("abort", () => stream?.close());
  open();
}
