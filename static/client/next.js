// For a Next.js app's server: its configuration, and its Server Components.

import { bffSigner } from "./signer.js";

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

const setting = (name) => globalThis.process?.env[name] || undefined;

/** @param {string | URL} gateway */
function gatewayRoot(gateway = setting("GATEWAY_URL") ?? "http://127.0.0.1:8000") {
  const url = URL.canParse(gateway) ? new URL(gateway) : undefined;
  // Credentials, a query or a fragment would make the address longer than these two parts.
  if (!/^https?:$/.test(url?.protocol) || url.href !== url.origin + url.pathname) {
    const message = "The gateway's address, or GATEWAY_URL, must be like http://127.0.0.1:8000.";
    throw new TypeError(message);
  }
  return url.href.replace(/\/+$/, "");
}

export function gatewayRewrites(gateway) {
  const root = gatewayRoot(gateway);
  // The client calls these at the origin's root, wherever the app's pages are.
  return PUBLIC_ROUTES.map((source) => ({ source, destination: root + source, basePath: false }));
}

/** @param {import("./next.js").ServerSignerOptions} options */
export function serverSigner({ gateway, secret, claims, ...options } = {}) {
  if (typeof document !== "undefined") {
    throw new TypeError("serverSigner holds a secret. In a browser, use SignedImage or bffSigner.");
  }
  // The secret is read at each call, so that a build needs none.
  const headers = async () => ({
    Authorization: `Bearer ${await mintToken(secret ?? setting("JWT_SECRET"), claims)}`,
  });
  const asServer = { gateway: gatewayRoot(gateway), headers, ...options };
  return bffSigner(undefined, asServer);
}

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
