// `gatedFetch`: calls a gated route from the page's own code, and rejects on a refusal.

import { absolute, isRoute, rootOf, rootOfProxy, routeUrl } from "./address.js";
import { sendWithChallenge } from "./challenge.js";
import { readRefusal } from "./errors.js";
import { newCall, sendIdempotent } from "./idempotency.js";
import { announcingUsage } from "./spending.js";
import { sleep } from "./time.js";

/**
 * @typedef {object} GateOptions The options that every call to the gateway takes.
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers]
 *   Extra headers, such as a bearer token. A function is called before every request.
 * @property {number} [maxRetryAfter] The longest `Retry-After` to wait out, in seconds. Default 5.
 * @property {number} [challengeTimeout]
 *   Seconds that each step of a challenge may take, unless it asks for a click. Default 30.
 * @property {string | URL} [gateway] The address that the gateway's `/api/` is under. Default:
 *   where this module was served from or, for a bundled copy, the page's origin. A server must
 *   give it.
 */

/**
 * @typedef {object} BodyOptions
 * @property {unknown} [json] A value to send as JSON, by POST unless `method` says otherwise.
 * @property {XMLHttpRequestBodyInit | null} [body]
 *   Not a stream, since a challenged request is sent again.
 * @property {boolean} [once] Send an `Idempotency-Key`, and ask again with it if the reply is lost.
 *   On by default for the gateway's `/api/generate`, and in `gatewayFetch` for `/api/proxy/`. Set
 *   it only for those, or for a route that has `protect(once=True)`.
 */

/**
 * @typedef {GateOptions & BodyOptions & Omit<RequestInit, "headers" | "body">} GatedFetchOptions
 */

/**
 * `fetch` for a gated route, with credentials. It passes a challenge and waits out a short
 * `Retry-After`, the latter once, and never for `/api/generate`.
 *
 * Resolves with a 2xx response. Rejects with a `GatewayError`, or with the reason of `signal`.
 *
 * @param {string | URL} url
 * @param {GatedFetchOptions} [options]
 * @returns {Promise<Response>}
 */
export function gatedFetch(url, options = {}) {
  const call = fetchOrReject(url, options);
  // Any write may be to a route of the shop's that charges credits.
  return /^(GET|HEAD)$/.test(methodOf(options ?? {})) ? call : announcingUsage(call);
}

/** Calls one of the gateway's own routes. A `url` for it also says where the gateway is. */
export async function callRoute(route, url, options) {
  const gateway = options.gateway ?? (url ? rootOf(url, route) : undefined);
  return fetchOrReject(url ?? routeUrl(route, gateway), { ...options, gateway });
}

async function fetchOrReject(address, options) {
  const { signal, gateway, maxRetryAfter = 5 } = options;
  // A server has no page for a path to be relative to.
  const url = globalThis.location || !gateway ? address : new URL(address, routeUrl("/", gateway));
  const isGeneration = rootOf(url, "/api/generate") !== undefined;
  const call = idempotentCall(url, options);
  for (let mayWait = !isGeneration; ; mayWait = false) {
    const response = await (call ? collect(url, options, call) : sendWithChallenge(url, options));
    if (response.ok) return response;
    const refusal = await readRefusal(response);
    signal?.throwIfAborted();
    if (!mayWait || !isWorthWaiting(refusal, maxRetryAfter)) throw refusal;
    await sleep(refusal.retryAfter * 1000, signal);
  }
}

const methodOf = ({ method = "", json = undefined }) =>
  method ? method.toUpperCase() : json === undefined ? "GET" : "POST";

/**
 * The idempotency key for this request, if it should have one. None is sent where it could need a
 * new CORS preflight, or be ignored so that the call runs twice.
 */
function idempotentCall(url, options) {
  const { once, gateway } = options;
  if (once !== undefined) return once ? newCall() : undefined;
  if (methodOf(options) !== "POST") return undefined;
  if (isRoute(url, "/api/generate", gateway)) return newCall();
  // These may be the gateway's, or a host's own.
  const looksPaid = rootOfProxy(url) ?? rootOf(url, "/api/generate");
  const isOwnOrigin = absolute(url).origin === globalThis.location?.origin;
  return looksPaid && isOwnOrigin ? { ...newCall(), honoursKey: false } : undefined;
}

async function collect(url, options, call) {
  const { response, error } = await sendIdempotent(url, options, call);
  if (error) throw error;
  return response;
}

const isWorthWaiting = ({ status, retryAfter, data }, maxRetryAfter) =>
  status === 429 && retryAfter <= maxRetryAfter && data.maxCost === undefined;
