// The entry point of `sign-gateway/next`, for a Next.js app's server.

import { bffSigner } from "./signer.js";

/** @import { Signer, SignerOptions } from "./index.js" */

/**
 * @typedef {object} GatewayProxyOptions
 * @property {string | URL} [gateway] Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
 * @property {string} [secret] The gateway's `BFF_PROXY_SECRET`, by default from that variable.
 * @property {string} [addressHeader] The header in which your host or load balancer states the
 *   visitor's address. Of a list, the last entry is used. Default `GATEWAY_ADDRESS_HEADER`, or on
 *   Vercel `x-real-ip`.
 */

/**
 * @typedef {object} ServerTokenOptions
 * @property {string | URL} [gateway] Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
 * @property {string | Uint8Array} [secret]
 *   The gateway's `JWT_SECRET`, by default from that variable. Give bytes for a base64 one.
 * @property {Record<string, unknown>} [claims]
 *   More claims for the token, such as `aud`, `iss` or `tier`.
 * @property {string} [proxySecret] The gateway's `BFF_PROXY_SECRET`, by default from that variable.
 */

/** @typedef {SignerOptions & ServerTokenOptions} ServerSignerOptions */

// Named one by one: all of /api/ would take Auth.js's routes, and /metrics stays private.
const PUBLIC_ROUTES = [
  "/api/sign",
  "/api/realtime-grant",
  "/api/realtime/grant",
  "/api/generate",
  "/api/upload-grant",
  "/api/proxy/:path*",
  "/api/usage",
  "/api/bff.js",
  "/api/bff.openapi.json",
  "/v2/storefront/preview-token",
  "/internal/neuroon-token",
];
const TOKEN_SECONDS = 300;
const SECRET_HEADER = "BFF-Proxy-Secret";
const ADDRESS_HEADER = "BFF-Client-Address";

const setting = (name) => globalThis.process?.env[name] || undefined;

/**
 * The gateway's address, checked and with no trailing slash.
 *
 * @param {string | URL} gateway
 */
function gatewayRoot(gateway = setting("GATEWAY_URL") ?? "http://127.0.0.1:8000") {
  const url = URL.canParse(gateway) ? new URL(gateway) : undefined;
  // Credentials, a query or a fragment would make the address longer than these two parts.
  if (!/^https?:$/.test(url?.protocol) || url.href !== url.origin + url.pathname) {
    const message = "The gateway's address, or GATEWAY_URL, must be like http://127.0.0.1:8000.";
    throw new TypeError(message);
  }
  return url.href.replace(/\/+$/, "");
}

/**
 * The entries for `rewrites` in next.config that put the gateway's public routes on the app's own
 * origin. A rewrite cannot add a header, so under `BFF_PROXY_SECRET` use `gatewayProxy`.
 *
 * @param {string | URL} [gateway] Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
 * @returns {{ source: string, destination: string, basePath: false }[]}
 */
export function gatewayRewrites(gateway) {
  const root = gatewayRoot(gateway);
  // The client calls these at the origin's root, wherever the app's pages are.
  return PUBLIC_ROUTES.map((source) => ({ source, destination: root + source, basePath: false }));
}

/**
 * Makes the function for Next.js's proxy (middleware) file. It forwards the gateway's public routes
 * with the proxy secret and the visitor's address, and gives undefined for every other request.
 *
 * Settings are read at each request, so a build needs none. Without a secret it forwards neither
 * header, which suits development.
 *
 * @param {GatewayProxyOptions} [options]
 * @returns {(request: Request) => Promise<Response | undefined>}
 */
export function gatewayProxy({ gateway, secret, addressHeader } = {}) {
  return async function proxy(request) {
    // Next.js's `nextUrl` has the path without the app's basePath.
    const { pathname, search } = /** @type {any} */ (request).nextUrl ?? new URL(request.url);
    if (!isPublicRoute(pathname)) return undefined;

    const headers = new Headers(request.headers);
    headers.delete(SECRET_HEADER);
    headers.delete(ADDRESS_HEADER);
    const proxySecret = proxySecretOr(secret);
    if (proxySecret) {
      const trusted = addressHeader || defaultAddressHeader();
      if (!trusted && globalThis.process?.env.NODE_ENV !== "development") return noAddressHeader();
      const address = trusted && visitorAddress(request, trusted);
      if (address) headers.set(ADDRESS_HEADER, address);
      headers.set(SECRET_HEADER, proxySecret);
    }
    // Imported here, so that next.config and other servers can load this module without Next.js.
    // @ts-expect-error next is an optional peer dependency
    const { NextResponse } = await import("next/server.js");
    return NextResponse.rewrite(gatewayRoot(gateway) + pathname + search, { request: { headers } });
  };
}

const isPublicRoute = (path) => PUBLIC_ROUTES.includes(path) || path.startsWith("/api/proxy/");

// The gateway trims its copy.
const proxySecretOr = (given) => (given ?? setting("BFF_PROXY_SECRET"))?.trim();

// Vercel overwrites this header. Elsewhere, Next.js passes on whatever the visitor sent.
const defaultAddressHeader = () =>
  setting("GATEWAY_ADDRESS_HEADER") ?? (setting("VERCEL") && "x-real-ip");

let hasWarned = false;

/** The last address in `header`, which the nearest proxy wrote. The visitor wrote any others. */
function visitorAddress(request, header) {
  const address = request.headers.get(header)?.split(",").at(-1).trim();
  if (!address && !hasWarned) {
    hasWarned = true;
    console.warn(`gatewayProxy: a request had no ${header}. Such visitors share one address.`);
  }
  return address;
}

function noAddressHeader() {
  const message =
    "gatewayProxy needs to know which header holds the visitor's address. Name one that your " +
    "host or load balancer always sets, in GATEWAY_ADDRESS_HEADER or the option addressHeader.";
  console.error(message);
  const init = { status: 503, headers: { "Cache-Control": "no-store", "X-Should-Retry": "false" } };
  return Response.json({ code: "not_configured", message }, init);
}

/**
 * Makes a signer for Server Components. It asks the gateway as `user:sign-gateway/next`, with a
 * token of its own unless `headers` are given. Make one for the module, so that pages share its
 * cache.
 *
 * No visitor passes the gate here, so never sign a value that came from the request.
 *
 * @param {ServerSignerOptions} [options]
 * @returns {Signer}
 */
export function serverSigner({ gateway, secret, claims, proxySecret, headers, ...options } = {}) {
  if (typeof document !== "undefined") {
    throw new TypeError("serverSigner holds a secret. In a browser, use SignedImage or bffSigner.");
  }
  // The secrets are read at each call, so that a build needs none.
  async function allHeaders() {
    const all = new Headers(typeof headers === "function" ? await headers() : headers);
    if (!headers) {
      all.set(
        "Authorization",
        `Bearer ${await mintToken(secret ?? setting("JWT_SECRET"), claims)}`,
      );
    }
    if (proxySecretOr(proxySecret)) all.set(SECRET_HEADER, proxySecretOr(proxySecret));
    return all;
  }
  return bffSigner(undefined, { ...options, gateway: gatewayRoot(gateway), headers: allHeaders });
}

/** A short-lived HS256 JWT for this server. */
async function mintToken(secret, claims) {
  // The gateway trims its copy.
  const key = typeof secret === "string" ? utf8(secret.trim()) : secret;
  if (!key?.length) {
    throw new TypeError("serverSigner needs JWT_SECRET, with the value that the gateway has.");
  }
  const exp = Math.floor(Date.now() / 1000) + TOKEN_SECONDS;
  const parts = [
    { alg: "HS256", typ: "JWT" },
    { sub: "sign-gateway/next", exp, ...claims },
  ];
  const signed = parts.map((part) => base64url(utf8(JSON.stringify(part)))).join(".");
  const algorithm = { name: "HMAC", hash: "SHA-256" };
  const hmac = await crypto.subtle.importKey("raw", key, algorithm, false, ["sign"]);
  return `${signed}.${base64url(await crypto.subtle.sign("HMAC", hmac, utf8(signed)))}`;
}

const utf8 = (text) => new TextEncoder().encode(text);

function base64url(bytes) {
  const base64 = btoa(String.fromCharCode(...new Uint8Array(bytes)));
  return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}
