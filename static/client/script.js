// Adds another site's script to the page.

import { GatewayError } from "./errors.js";

/** Resolves with the element once it has loaded. `what` names the script in the error. */
export function addScript(attributes, errorCode, what) {
  const script = document.createElement("script");
  for (const [name, value] of Object.entries(attributes)) script.setAttribute(name, value);
  return new Promise((resolve, reject) => {
    script.onload = () => resolve(script);
    script.onerror = () => {
      script.remove();
      const message =
        `${what} could not load from ${new URL(script.src).host}. Allow that address in any ` +
        "content blocker and in the page's Content-Security-Policy, then try again.";
      reject(new GatewayError(errorCode, message));
    };
    (document.body ?? document.head).append(script);
  });
}
