// The REST routes. Paths are relative, so that the page also works below a proxy's prefix.

/** A refusal by the service, or with status 0 a failure to reach it. */
export class Problem extends Error {
  constructor(status, body) {
    super(
      body?.detail ??
        (status ? `The service answered ${status}.` : "The service cannot be reached."),
    );
    this.status = status;
    this.errors = body?.errors?.length ? body.errors : [];
    if (!this.errors.length && body?.field)
      this.errors = [{ field: body.field, message: this.message }];
  }

  /** Whether the same request may succeed later. */
  get passing() {
    return [0, 429, 502, 503, 504].includes(this.status);
  }
}

/** A tagged template that escapes each value as one path segment. */
export function path(texts, ...values) {
  return String.raw({ raw: texts }, ...values.map(encodeURIComponent));
}

export function withQuery(route, query = {}) {
  const stated = Object.entries(query).filter(([, value]) => (value ?? "") !== "");
  return stated.length ? `${route}?${new URLSearchParams(stated)}` : route;
}

/** The successful response, or a `Problem`. */
export async function request(route, { json, headers, ...options } = {}) {
  if (json !== undefined) {
    options.body = JSON.stringify(json);
    headers = { ...headers, "Content-Type": "application/json" };
  }
  let response;
  try {
    response = await fetch(route, { ...options, headers });
  } catch (error) {
    throw options.signal?.aborted ? error : new Problem(0);
  }
  if (response.ok) return response;
  throw refusal(route, response.status, await response.json().catch(() => null));
}

function refusal(route, status, body) {
  if (status === 401 && !route.startsWith("v1/session")) dispatchEvent(new Event("signedout"));
  return new Problem(status, body);
}

export async function get(route, signal) {
  return (await request(route, { signal })).json();
}

export async function post(route, json, headers) {
  return (await request(route, { method: "POST", json, headers })).json();
}

/** A key under which a job can be submitted twice and still run once. */
export function idempotencyKey() {
  // Not crypto.randomUUID, which a page served over plain HTTP lacks.
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

export function submitJob(job, key = idempotencyKey()) {
  return post("v1/jobs", job, { "Idempotency-Key": key });
}

/** Store `[{file, name}]` as a dataset. By XMLHttpRequest, as fetch reports no upload progress. */
export function upload(files, onProgress, signal) {
  const form = new FormData();
  for (const { file, name } of files) form.append("files", file, name);
  return new Promise((resolve, reject) => {
    const exchange = new XMLHttpRequest();
    exchange.open("POST", "v1/datasets");
    exchange.responseType = "json";
    exchange.upload.onprogress = (event) => onProgress(event.loaded, event.total);
    exchange.onload = () => {
      if (exchange.status === 201) resolve(exchange.response);
      else reject(refusal("v1/datasets", exchange.status, exchange.response));
    };
    exchange.onerror = () => reject(new Problem(0));
    exchange.onabort = () => reject(signal.reason);
    signal.addEventListener("abort", () => exchange.abort());
    exchange.send(form);
  });
}

export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/** Call `step` until it returns false or `signal` aborts. `onTrouble` gets each failure, then null. */
export async function poll(step, { every, signal, onTrouble }) {
  while (!signal.aborted) {
    try {
      const again = await step();
      onTrouble(null);
      if (again === false) return;
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Problem)) throw error;
      onTrouble(error);
      if (!error.passing) return;
    }
    await pause(document.hidden ? 5 * every : every);
  }
}
