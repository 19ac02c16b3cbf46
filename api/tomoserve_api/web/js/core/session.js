// Signing in. A key, or the provider's code, is exchanged for an HttpOnly cookie, so no secret
// stays in a URL or in storage.

import { get, post, request } from "./api.js";
import { fill, h } from "./dom.js";
import { comeBack, providerButton } from "./provider.js";
import { notice, panel } from "./widgets.js";

/** `keys` says whether this service asks for API keys, and `owner` whose data it shows. */
export const session = { keys: false, owner: null };

/** Resolves once requests will be accepted, showing the sign-in form in `main` if need be. */
export async function signIn(main) {
  const account = fill(document.getElementById("account"));
  const refusal = await comeBack();
  const answer = await get("v1/session").catch(async (problem) => {
    if (problem.status !== 401) throw problem;
    return askForKey(main, (await get("v1/session/provider")).name, refusal);
  });
  Object.assign(session, { keys: answer.keys, owner: answer.owner });
  if (answer.keys) {
    fill(
      account,
      h("span", {}, answer.person ?? answer.owner),
      h("button.quiet", { type: "button", onclick: signOut }, "Sign out"),
    );
  }
}

async function signOut() {
  await request("v1/session", { method: "DELETE" });
  location.reload();
}

function askForKey(main, provider, refusal) {
  return new Promise((resolve) => {
    const key = h("input", {
      type: "password",
      id: "key",
      required: "",
      autocomplete: "current-password",
    });
    const spot = h("div", {}, refusal && notice("error", refusal));
    const send = (event) => {
      event.preventDefault();
      post("v1/session", { key: key.value.trim() }).then(resolve, (problem) => {
        fill(spot, notice("error", problem.message));
      });
    };
    const help = ["The operator makes one with ", h("code", {}, "tomoserve keys create"), "."];
    fill(
      main,
      h(
        "form.signin",
        { onsubmit: send },
        panel(
          "Sign in",
          provider && providerButton(provider, spot),
          h("div.field", {}, h("label", { for: "key" }, "API key"), key, h("p.help", {}, help)),
          spot,
          h(provider ? "button" : "button.primary", {}, "Sign in"),
        ),
      ),
    );
    (provider ? main.querySelector("button") : key).focus();
  });
}
