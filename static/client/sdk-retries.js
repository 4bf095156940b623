// Recognises an SDK's retry, which arrives as a new call, and gives it the first try's key.

import { GatewayError } from "./errors.js";
import { newCall, sendIdempotent } from "./idempotency.js";

const RETRY_COUNT = "X-Stainless-Retry-Count";
const MAX_REMEMBERED = 100;
const RETRY_WITHIN_MS = 10_000;

const failures = []; // paid calls that may have been charged and did not succeed, oldest first

/** Sends a paid call. `options` has its `headers` as a Headers, and `body` as an ArrayBuffer. */
export async function sendPaid(url, options) {
  const request = `${url} ${checksum(options)}`;
  const earlier = takeFailure(request, options.headers);
  const call = earlier?.call ?? newCall();
  if (Date.now() > call.giveUpAt) {
    const message =
      "The reply was lost, and it is too late to collect it. It may have been charged.";
    throw new GatewayError("reply_lost", message, { status: 504 });
  }
  let outcome;
  try {
    outcome = await sendIdempotent(url, options, call);
  } finally {
    const mayBeRetried = outcome ? !outcome.response?.ok : !wasStopped(options);
    if (mayBeRetried) remember(request, call, outcome, earlier);
  }
  if (outcome.error) throw outcome.error;
  return outcome.response;
}

/**
 * Whether the visitor stopped the call, so that the same request is next a new call. An SDK that
 * numbers its tries also aborts on its own time-out, and its number tells the two apart.
 */
const wasStopped = ({ signal, headers }) =>
  signal?.aborted && signal.reason?.name !== "TimeoutError" && !headers.has(RETRY_COUNT);

function remember(request, call, outcome, earlier) {
  const isLost = outcome !== undefined && !outcome.isFinal;
  const waitMs = Number(outcome?.response?.headers.get("Retry-After")) * 1000 || 0;
  // The gateway has just answered, so the key is either free or good for ten more minutes.
  if (outcome?.isFinal) call.giveUpAt = newCall().giveUpAt;
  // This refusal never changes, so repeating it must not extend the time in which it is repeated.
  const isSpent = outcome?.code === "already_charged";
  const isSpentAgain = isSpent && earlier?.isSpent;
  const retryBy = isSpentAgain ? earlier.retryBy : Date.now() + waitMs + RETRY_WITHIN_MS;
  failures.push({ request, call, isLost, isSpent, retryBy });
  if (failures.length > MAX_REMEMBERED) failures.shift();
}

/** Removes and returns the failure that this request retries, if there is one. */
function takeFailure(request, headers) {
  // OpenAI's and Anthropic's SDKs number their tries. With others, only the timing tells.
  const count = headers.get(RETRY_COUNT);
  const index = failures.findLastIndex((failure) => {
    if (failure.request !== request) return false;
    const isRetry = count === null ? Date.now() < failure.retryBy : Number(count) > 0;
    if (failure.isLost) return isRetry || Date.now() < failure.call.giveUpAt; // it is paid for
    return isRetry && (count !== null || Date.now() < failure.call.giveUpAt);
  });
  return index < 0 ? undefined : failures.splice(index, 1)[0];
}

/** A short hash of a body, which may be megabytes. The gateway detects a collision. */
function checksum({ body, headers }) {
  // A form gets a new boundary each time it is sent.
  const boundary = /boundary=(.+)/.exec(headers.get("Content-Type"))?.[1];
  const whole = new TextDecoder("latin1").decode(body);
  const text = boundary ? whole.replaceAll(boundary, "") : whole;
  let sum = 0;
  for (let i = 0; i < text.length; i++) sum = Math.imul(sum ^ text.charCodeAt(i), 0x01000193);
  return `${text.length} ${sum}`;
}
