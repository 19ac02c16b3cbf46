// The trip to the OpenID Connect provider and back. The service keeps the flow's secrets.

import { post } from "./api.js";
import { fill, h } from "./dom.js";
import { notice } from "./widgets.js";

const page = location.origin + location.pathname;
const PLACE = "tomoserve.place";

/** The button that leaves for the provider. A failure is shown in `spot`. */
export function providerButton(name, spot) {
  const leave = () =>
    post("v1/session/provider", { page }).then(
      ({ url }) => {
        sessionStorage.setItem(PLACE, location.hash);
        location.assign(url);
      },
      (problem) => fill(spot, notice("error", problem.message)),
    );
  return h("button.primary", { type: "button", onclick: leave }, `Sign in with ${name}`);
}

/** Ends a sign-in, if the provider has just sent the browser here. Gives the reason if it failed. */
export async function comeBack() {
  const { state, code, error } = Object.fromEntries(new URLSearchParams(location.search));
  if (!state && !error) return null;
  history.replaceState(null, "", page + (sessionStorage.getItem(PLACE) ?? ""));
  sessionStorage.removeItem(PLACE);
  if (!code) {
    const reason = /^[a-z_]{1,40}$/.test(error ?? "") ? ` (${error})` : "";
    return `The provider did not sign you in${reason}.`;
  }
  try {
    await post("v1/session/code", { page, code, state });
  } catch (problem) {
    return problem.message;
  }
  location.reload(); // at the restored address
  return new Promise(() => {});
}
