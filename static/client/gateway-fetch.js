// `gatewayFetch`: the `fetch` for a vendor's SDK, which wants every response and retries by itself.

import { absolute, isRoute, rootOfProxy, routeUrl } from "./address.js";
import { sendWithChallenge } from "./challenge.js";
import { GatewayError } from "./errors.js";
import { sendPaid } from "./sdk-retries.js";
import { announcingUsage } from "./spending.js";

/** @import { GatedFetchOptions } from "./gated-fetch.js" */

/**
 * @typedef {RequestInit & Pick<GatedFetchOptions, "gateway" | "challengeTimeout" | "once">}
 *   GatewayFetchInit
 */

const COPIED_FROM_REQUEST = "method cache integrity keepalive mode redirect referrerPolicy";

/**
 * A drop-in `fetch` for a vendor's SDK. It passes a challenge, collects a paid reply that was lost,
 * and resolves with every response, refusals too. A stream is left streaming.
 *
 * @param {RequestInfo | URL} input
 * @param {GatewayFetchInit} [init]
 * @returns {Promise<Response>}
 */
export async function gatewayFetch(input, init) {
  const { gateway: named, challengeTimeout, once, ...fetchInit } = init ?? {};
  const request = new Request(input instanceof Request ? input : absolute(input), fetchInit);
  const { url, headers } = request;
  const proxyRoot = rootOfProxy(url);
  // An address on another origin is not enough to make its server the gateway.
  const isOwnOrigin = new URL(url).origin === globalThis.location?.origin;
  const gateway = named ?? (isOwnOrigin ? proxyRoot : undefined);
  // SDKs also fetch from their vendor's storage, whose CORS allows no cookies.
  const isKnown = gateway || globalThis.location;
  const isGated = proxyRoot || (isKnown && url.startsWith(routeUrl("/", gateway)));
  const sendsCookies = isGated && !fetchInit.credentials && request.credentials !== "omit";
  const options = {
    ...fetchInit,
    ...Object.fromEntries(COPIED_FROM_REQUEST.split(" ").map((name) => [name, request[name]])),
    credentials: sendsCookies ? "include" : request.credentials,
    // A copy's signal follows the caller's only until that copy is collected as garbage.
    signal: fetchInit.signal ?? (input instanceof Request ? input.signal : undefined),
    // Held whole, since it may have to be sent again.
    body: /^(GET|HEAD)$/.test(request.method) ? undefined : await request.arrayBuffer(),
    headers,
    gateway,
    challengeTimeout,
  };
  const isPaidRoute = proxyRoot || (isGated && isRoute(url, "/api/generate", gateway));
  const isPaid = once ?? (request.method === "POST" && isPaidRoute);
  try {
    const call = isPaid ? sendPaid(url, options) : sendWithChallenge(url, options);
    const maySpend = isPaid || (isGated && options.body !== undefined);
    return await (maySpend ? announcingUsage(call) : call);
  } catch (error) {
    if (!(error instanceof GatewayError) || error === options.signal?.reason) throw error;
    if (error.code === "network_error") throw error.cause;
    return asRefusal(error);
  }
}

/** Turns an error into a response, which an SDK shows. It would only retry a rejection. */
function asRefusal({ code, message, status = 401 }) {
  const body = JSON.stringify({
    type: "error",
    code,
    message,
    error: { message, type: code, code },
  });
  const headers = { "Content-Type": "application/json", "X-Should-Retry": "false" };
  return new Response(body, { status, headers });
}
