// Works out the gateway's address, and the addresses of its routes.

import { GatewayError } from "./errors.js";

/** @import { GateOptions } from "./gated-fetch.js" */

// The domain .invalid never resolves, so an SDK that calls this by mistake reaches nobody.
const NO_GATEWAY = "http://no-gateway.invalid";

/** Resolves `url` against the page. On a server, a relative one throws `no_gateway`. */
export function absolute(url) {
  const base = globalThis.document?.baseURI ?? globalThis.location?.href;
  if (base || (URL.canParse(url) && new URL(url).origin !== NO_GATEWAY)) return new URL(url, base);
  const message =
    "Outside a browser, the client needs the gateway's full address and a token, as in " +
    '{ gateway: "http://127.0.0.1:8000", headers: { Authorization: "Bearer <a JWT>" } }.';
  throw new GatewayError("no_gateway", message);
}

/** The gateway's root, if `url` is the address of its `route`. */
export function rootOf(url, route) {
  const { origin, pathname } = absolute(url);
  return pathname.endsWith(route) ? origin + pathname.slice(0, -route.length) : undefined;
}

/** The gateway's root, if `url` is the address of a paid API behind it. */
export function rootOfProxy(url) {
  const { origin, pathname } = absolute(url);
  const end = pathname.indexOf("/api/proxy/");
  return end < 0 ? undefined : origin + pathname.slice(0, end);
}

/** Whether `url` is this `route` of this `gateway`. */
export const isRoute = (url, route, gateway) => rootOf(url, route) === routeUrl("", gateway);

/** Where this module was served from. A bundler may have left no address, or a file's. */
const home = () => /^(https?:[^?#]+)\/api\/bff\.js([?#]|$)/.exec(import.meta.url)?.[1] ?? "/";

/** The full address of one of the gateway's routes. */
export function routeUrl(route, /** @type {string | URL} */ gateway = home()) {
  return absolute(gateway).href.replace(/\/$/, "") + route;
}

/**
 * The full address of an API that the gateway proxies, to give a vendor's SDK as its base URL.
 *
 * It is safe at the top of a module that a server also renders. There, without `gateway`, it gives
 * a placeholder, which `gatewayFetch` refuses with `no_gateway`.
 *
 * @param {string} name The API's name in `BFF_APIS`. A path may follow it, as in `"claude/v1"`.
 * @param {Pick<GateOptions, "gateway">} [options]
 * @returns {string}
 */
export function proxyUrl(name, { gateway = home() } = {}) {
  const route = `/api/proxy/${name.replace(/^\/+/, "")}`;
  const isKnown = globalThis.location || URL.canParse(gateway);
  return isKnown ? routeUrl(route, gateway) : NO_GATEWAY + route;
}
