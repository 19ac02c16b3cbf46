// The API reference: Swagger UI on openapi.json. Its requests carry the page's session cookie.

import { get } from "./core/api.js";
import { fill, h } from "./core/dom.js";
import { signIn } from "./core/session.js";
import { emptyState } from "./core/widgets.js";

const main = document.getElementById("main");

try {
  await signIn(main);
  const reference = h("div.reference");
  fill(main, reference);
  SwaggerUIBundle({
    domNode: reference,
    // The server's address includes a proxy's prefix, which the service does not know.
    spec: { ...(await get("openapi.json")), servers: [{ url: new URL(".", location).href }] },
    deepLinking: true,
    tryItOutEnabled: true,
    defaultModelsExpandDepth: 0,
    // By default it sends the document's address to swagger.io to be validated.
    validatorUrl: null,
  });
} catch (error) {
  fill(main, emptyState("The reference cannot be shown", error.message));
}
