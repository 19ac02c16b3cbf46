// Shows the page that the address names. A page is a function of its arguments and a signal
// that aborts when it is left.

import { Problem } from "./core/api.js";
import { fill, h } from "./core/dom.js";
import { signIn } from "./core/session.js";
import { emptyState } from "./core/widgets.js";
import { comparePage } from "./pages/compare.js";
import { datasetsPage } from "./pages/datasets.js";
import { jobPage } from "./pages/job.js";
import { jobsPage } from "./pages/jobs.js";
import { peersPage } from "./pages/peers.js";
import { submitPage } from "./pages/submit.js";
import { workersPage } from "./pages/workers.js";

const ROUTES = [
  {
    pattern: /^\/(?:(again|from|draft)(?:\/([\w,-]+)|(?<=draft)))?$/,
    page: submitPage,
    tab: "#/",
    title: "New job",
  },
  { pattern: /^\/jobs$/, page: jobsPage, tab: "#/jobs", title: "Jobs" },
  { pattern: /^\/jobs\/([\w-]+)$/, page: jobPage, tab: "#/jobs", title: "Job" },
  {
    pattern: /^\/compare\/([\w-]+)\/([\w-]+)$/,
    page: comparePage,
    tab: "#/jobs",
    title: "Compare",
  },
  { pattern: /^\/datasets$/, page: datasetsPage, tab: "#/datasets", title: "Datasets" },
  { pattern: /^\/peers$/, page: peersPage, tab: "#/peers", title: "Peers" },
  { pattern: /^\/workers$/, page: workersPage, tab: "#/workers", title: "Workers" },
];

const main = document.getElementById("main");
let leaving = new AbortController();
let signedIn = false;

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const address = location.hash.slice(1) || "/";
  const route = ROUTES.find(({ pattern }) => pattern.test(address));
  // Titles stay in the browser's history, so they never hold a label.
  document.title = `${route?.title ?? "Not found"} · tomoserve`;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === route?.tab ? "page" : null;
  }
  try {
    if (!signedIn) await signIn(main);
    signedIn = true;
    if (!route) throw new Problem(404, { detail: "No page has this address." });
    const page = await route.page(signal, ...route.pattern.exec(address).slice(1));
    if (signal.aborted) return;
    fill(main, page).focus({ preventScroll: true });
    scrollTo(0, 0);
  } catch (error) {
    if (signal.aborted) return;
    fill(main, failure(error));
    if (!(error instanceof Problem)) throw error;
    if (error.passing) setTimeout(() => signal.aborted || show(), 2000);
  }
}

function failure(error) {
  if (error.status === 404) {
    return emptyState(
      "Not found",
      error.message,
      h("a", { href: "#/jobs" }, "See the list of jobs"),
    );
  }
  return emptyState(
    "This page cannot be shown",
    `${error.message}${error.passing ? " Trying again…" : ""}`,
  );
}

addEventListener("hashchange", show);
addEventListener("signedout", () => {
  if (!signedIn) return;
  signedIn = false;
  show();
});
// A file dropped beside a drop zone would otherwise replace the page.
for (const type of ["dragover", "drop"]) addEventListener(type, (event) => event.preventDefault());
show();
