// Loads Neuroon's widget with a token from the gateway.

import { readReply } from "./errors.js";
import { callRoute } from "./gated-fetch.js";
import { addScript } from "./script.js";

/** @import { GateOptions } from "./gated-fetch.js" */

/**
 * @typedef {object} ScriptOptions
 * @property {string | URL} [scriptUrl] Default `https://cdn.neuroon.ai/widget.js`.
 * @property {Record<string, string>} [attributes]
 *   More attributes for the script element, such as `nonce` or the widget's own `data-*`.
 */

/** @typedef {GateOptions & ScriptOptions} WidgetOptions */

let neuroonWidget;

/**
 * Adds Neuroon's script, once per page, with a token from `url`, by default the gateway's
 * `/internal/neuroon-token`.
 *
 * @param {string | URL} [url]
 * @param {WidgetOptions} [options]
 * @returns {Promise<HTMLScriptElement>}
 */
export function loadNeuroonWidget(url, options = {}) {
  const { scriptUrl = "https://cdn.neuroon.ai/widget.js", attributes, ...fetchOptions } = options;

  async function load() {
    const response = await callRoute("/internal/neuroon-token", url, fetchOptions);
    const { token } = await readReply(response, (body) => typeof body.token === "string");
    const script = { ...attributes, "data-token": token, src: scriptUrl };
    return addScript(script, "widget_blocked", "The widget");
  }

  neuroonWidget ??= load().catch((error) => {
    neuroonWidget = undefined;
    throw error;
  });
  return neuroonWidget;
}
