// Sends a paid call with an idempotency key, and repeats it if its reply is lost.
//
// The gateway keeps a call's reply under its Idempotency-Key for ten minutes. So when the reply is
// lost on the way, asking again with that key collects it, and costs nothing.

import { sendWithChallenge } from "./challenge.js";
import { networkError, readRefusal } from "./errors.js";
import { isStream } from "./spending.js";
import { isOffline, sleep } from "./time.js";

const COLLECT_FOR_MS = 300_000;
const PAUSES_MS = [250, 500, 1000, 2000, 4000, 8000, 15_000, 15_000]; // while nothing answers
const POLL_MS = 1000;
const NGINX_CODES = ["gateway_down", "gateway_timeout"];

/** A new idempotency key, with the time until which its reply can be collected. */
export const newCall = () => ({
  key: crypto.getRandomValues(new Uint32Array(4)).join("-"), // plain http has no randomUUID
  giveUpAt: Date.now() + COLLECT_FOR_MS,
  honoursKey: true, // if not known, the call is repeated only once the route has shown it
});

/** Sends a call until it is answered. Gives a `response` or `error`, and `isFinal` unless lost. */
export async function sendIdempotent(url, options, call) {
  const keyed = { ...options, added: { "Idempotency-Key": call.key } };
  const wasOffline = isOffline();
  let unanswered = 0;
  for (let isRepeat = false; ; isRepeat = true) {
    const outcome = await attempt(url, keyed);
    const { response } = outcome;
    const refusal = response?.status >= 409 ? await readRefusal(response.clone()) : undefined;
    const isRunning = refusal?.status === 409 && refusal.code === "in_progress";
    // A gateway that cannot look the key up has said nothing of the earlier try.
    const isLost = !response || isFromProxy(response, refusal) || (isRepeat && isDown(refusal));
    if (!isRunning && !isLost) return { ...outcome, code: refusal?.code, isFinal: true };
    if (!response && !isRepeat && wasOffline && isOffline()) return outcome; // it never left

    if (isRunning) {
      Object.assign(call, { giveUpAt: Date.now() + COLLECT_FOR_MS, honoursKey: true });
      unanswered = 0;
    }
    if (!call.honoursKey) return outcome;
    const pauseMs = isRunning || isOffline() ? POLL_MS : PAUSES_MS[unanswered++];
    const waitMs = Math.max(pauseMs, (refusal?.retryAfter ?? 0) * 1000);
    if (pauseMs === undefined || Date.now() + waitMs > call.giveUpAt) return outcome;
    await sleep(waitMs, options.signal);
    // A machine that slept may wake after the key has expired, when asking would pay again.
    if (Date.now() > call.giveUpAt) return outcome;
  }
}

/** @returns {Promise<{ response?: Response, error?: Error, code?: string, isFinal?: boolean }>} */
async function attempt(url, options) {
  try {
    const response = await sendWithChallenge(url, options);
    // A connection can also break in the body. The copy that is returned keeps what is read here.
    if (!isStream(response)) await response.clone().arrayBuffer().catch(throwNetworkError);
    return { response };
  } catch (error) {
    options.signal?.throwIfAborted();
    if (error.code !== "network_error") throw error;
    return { error };
  }
}

function throwNetworkError(cause) {
  throw networkError(cause);
}

const isDown = (refusal) => refusal?.status === 503 && refusal.retryAfter !== undefined;

/** Whether a 5xx came from a proxy in front of the gateway, so that the call may have run. */
function isFromProxy({ status, headers }, refusal) {
  if (status < 500 || headers.has("Idempotent-Replayed")) return false;
  if (refusal.code !== "http_error") return NGINX_CODES.includes(refusal.code);
  // A host's protected view can fail in any form, but the gateway marks it.
  return !(headers.has("X-Request-Id") && headers.get("Cache-Control") === "no-store");
}
