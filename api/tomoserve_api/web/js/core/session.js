// Signing in. The key is exchanged for an HttpOnly cookie, so it is in no URL and no storage.

import { get, post, request } from "./api.js";
import { fill, h } from "./dom.js";
import { notice, panel } from "./widgets.js";

/** `keys` says whether this service asks for API keys. */
export const session = { keys: false };

/** Resolves once requests will be accepted, showing the sign-in form in `main` if need be. */
export async function signIn(main) {
  const account = fill(document.getElementById("account"));
  const answer = await get("v1/session").catch((problem) => {
    if (problem.status !== 401) throw problem;
    return askForKey(main);
  });
  session.keys = answer.keys;
  if (answer.keys) {
    fill(
      account,
      h("span", {}, answer.owner),
      h("button.quiet", { type: "button", onclick: signOut }, "Sign out"),
    );
  }
}

async function signOut() {
  await request("v1/session", { method: "DELETE" });
  location.reload();
}

function askForKey(main) {
  return new Promise((resolve) => {
    const key = h("input", {
      type: "password",
      id: "key",
      required: "",
      autocomplete: "current-password",
    });
    const spot = h("div");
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
          h("div.field", {}, h("label", { for: "key" }, "API key"), key, h("p.help", {}, help)),
          spot,
          h("button.primary", {}, "Sign in"),
        ),
      ),
    );
    key.focus();
  });
}
