// A Node shop in front of the standalone gateway. examples/README.md says how to run it.
// Signing in sets a JWT in a cookie, which the browser then sends to the gateway too.

import { createHash, createHmac, timingSafeEqual } from "node:crypto";
import { createServer } from "node:http";

const JWT_SECRET = required("JWT_SECRET");
const JWT_COOKIE = required("JWT_COOKIE");
const SHOP_ID = required("SNOWCONE_SHOP_ID");
const {
  PORT = "3000",
  GATEWAY_URL = "", // unset behind nginx, where the gateway shares our origin
  ARTWORK_URL = "https://shop.example/barn.png",
  SNOWCONE_IMAGE_BASE = "https://img.snowcone.app",
} = process.env;

const SESSION_SECONDS = 3600;
const MAX_FORM_BYTES = 4096;

// Your own accounts go here.
const PASSWORDS = new Map([["shopper", required("SHOPPER_PASSWORD")]]);

function required(name) {
  if (!process.env[name]) throw new Error(`Set ${name}.`);
  return process.env[name];
}

/** The gateway needs `sub` and `exp`. A `tier` claim would choose other limits and budgets. */
function tokenFor(name) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  const exp = Math.floor(Date.now() / 1000) + SESSION_SECONDS;
  const signed = `${encode({ alg: "HS256", typ: "JWT" })}.${encode({ sub: name, exp })}`;
  return `${signed}.${createHmac("sha256", JWT_SECRET).update(signed).digest("base64url")}`;
}

function isRightPassword(name, password) {
  const digest = (text) => createHash("sha256").update(text).digest();
  return PASSWORDS.has(name) && timingSafeEqual(digest(PASSWORDS.get(name)), digest(password));
}

function setToken(request, response, token, seconds) {
  const secure = request.headers["x-forwarded-proto"] === "https" ? "; Secure" : "";
  const cookie = `${JWT_COOKIE}=${token}; Max-Age=${seconds}; Path=/; HttpOnly; SameSite=Lax`;
  response.writeHead(303, { Location: "/", "Set-Cookie": cookie + secure }).end();
}

async function signIn(request, response) {
  let body = "";
  for await (const chunk of request) body = (body + chunk).slice(0, MAX_FORM_BYTES);
  const { name, password = "" } = Object.fromEntries(new URLSearchParams(body));
  if (isRightPassword(name, password)) setToken(request, response, tokenFor(name), SESSION_SECONDS);
  else response.writeHead(401).end("Wrong name or password.");
}

function signOut(request, response) {
  setToken(request, response, "", 0);
}

function storefront(request, response) {
  const query = new URLSearchParams({ asset: ARTWORK_URL, shop: SHOP_ID });
  const unsignedUrl = `${SNOWCONE_IMAGE_BASE}/BEEB77?${query}`;
  response.writeHead(200, { "Content-Type": "text/html; charset=utf-8" }).end(`<!doctype html>
<html lang="en">
<title>A Node shop</title>
<script type="module" src="${GATEWAY_URL}/api/bff.js"></script>

<form method="post" action="/sign-in">
  <label>Name <input name="name" autocomplete="username"></label>
  <label>Password <input name="password" type="password" autocomplete="current-password"></label>
  <button>Sign in</button>
  <button formaction="/sign-out">Sign out</button>
</form>

<img width="400" height="400" alt="A printed tee" data-sign-src="${unsignedUrl.replaceAll("&", "&amp;")}">
</html>`);
}

const ROUTES = { "GET /": storefront, "POST /sign-in": signIn, "POST /sign-out": signOut };

createServer(async (request, response) => {
  const route = ROUTES[`${request.method} ${request.url}`];
  if (!route) return response.writeHead(404).end("Not found.");
  if (request.method === "POST" && request.headers["sec-fetch-site"] === "cross-site") {
    return response.writeHead(403).end("Use the form on this site.");
  }
  try {
    await route(request, response);
  } catch (error) {
    console.error(error);
    response.destroy();
  }
}).listen(Number(PORT), "127.0.0.1", () => console.log(`Serving on http://127.0.0.1:${PORT}`));
