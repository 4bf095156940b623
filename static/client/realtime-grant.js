// Fetches a realtime grant, and works out how long it lasts.

import { readReply } from "./errors.js";
import { callRoute } from "./gated-fetch.js";
import { msUntil } from "./time.js";

const MIN_GRANT_MS = 1_000;
const USUAL_GRANT_MS = 60_000;
const MAX_GRANT_MS = 3_600_000;
const GRANT_TIMEOUT_MS = 20_000;

/** Gives the socket's `url`, with `renewAt` and `expiresAt` as times on this machine's clock. */
export async function fetchGrant(url, options) {
  // After a sleep, a request can hang on a connection that is dead.
  const request = { ...options, json: {}, timeoutMs: GRANT_TIMEOUT_MS };
  const response = await callRoute("/api/realtime-grant", url, request);
  const grant = await readReply(response, (body) => typeof body.url === "string");
  const statedMs = msUntil(epochMs(grant.expiresAt), response);
  const lifeMs = statedMs > 0 ? clamp(statedMs, MIN_GRANT_MS, MAX_GRANT_MS) : USUAL_GRANT_MS;
  return { url: grant.url, renewAt: Date.now() + (lifeMs * 2) / 3, expiresAt: Date.now() + lifeMs };
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Reads a time in seconds, milliseconds or ISO 8601. The vendor does not say which it sends. */
function epochMs(time) {
  const number = Number(time);
  if (Number.isNaN(number)) return Date.parse(time);
  return number < 1e11 ? number * 1000 : number; // 1e11 is the year 5138, or else 1973
}
