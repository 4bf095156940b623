// Passes the Turnstile challenge for a guest's cookie, once for all waiting calls and tabs.
//
// In a page's first challenge, a waiting sign request carries the token, and the cookie is assumed
// to be kept. Otherwise the token is exchanged on GET /api/usage, and the cookie is verified there.
// No other call carries it. A slow one would hold up the rest, and a paid one whose reply was lost
// would lose the cookie with it, and be billed again to a new guest.

import { routeUrl } from "./address.js";
import { GatewayError, isChallenge, readRefusal } from "./errors.js";
import { send } from "./send.js";
import { unlessAborted } from "./time.js";
import { challengeTimedOut, solve } from "./turnstile.js";

// Only the gateway may name a script to run, so any other address's challenge is asked for again.
const OWN_ROUTES = [
  "/api/sign",
  "/api/usage",
  "/api/realtime-grant",
  "/api/upload-grant",
  "/api/generate",
];

const attempts = new Map(); // the challenges in progress, by usage URL
const passed = new Set(); // the usage URLs of gateways whose cookie should be here already
/** @type {BroadcastChannel & { unref?(): void }} */
let otherTabs;

/**
 * Sends a request, and again after passing a challenge if it meets one. Resolves with any response,
 * unread. Rejects if there is none, or if the challenge cannot be passed.
 */
export async function sendWithChallenge(url, options) {
  listenToOtherTabs();
  let response = await send(url, options);
  // A cookie that was not verified may not have been kept. The next pass checks it.
  for (let isVerified = false; !isVerified && response.status === 401;) {
    const refusal = await readRefusal(response.clone());
    if (!isChallenge(refusal)) break;
    options.signal?.throwIfAborted();
    const pass = await unlessAborted(passChallenge(response, refusal, options), options.signal);
    isVerified = pass.isVerified;
    response = pass.reply ?? (await send(url, options));
  }
  return response;
}

/** Learns when another tab gets the cookie, which can happen while a refusal is on its way. */
function listenToOtherTabs() {
  if (otherTabs || !globalThis.document || !globalThis.BroadcastChannel) return;
  otherTabs = new BroadcastChannel("bff:challenge");
  otherTabs.onmessage = ({ data }) => passed.add(data);
  otherTabs.unref?.(); // under jsdom it is Node's, and would keep the process alive
}

/**
 * Passes the challenge with which `response` refused a call. Gives `isVerified` if the cookie is
 * known to work, and the call's `reply` if it was sent again with the token.
 */
async function passChallenge(response, refusal, options) {
  if (!globalThis.document) {
    const message =
      "Only a page can pass the human check. From a server or a worker, send a token that the " +
      'gateway accepts: { headers: { Authorization: "Bearer <a JWT>" } }.';
    throw new GatewayError(refusal.code, message, { status: refusal.status, data: refusal.data });
  }
  const { gateway, challengeTimeout = 30 } = options;
  const url = routeUrl("/api/usage", gateway);
  const isFrom = (route) => !response.redirected && response.url === routeUrl(route, gateway);
  if (!attempts.has(url)) {
    const challenge = OWN_ROUTES.some(isFrom) ? refusal : undefined;
    attempts.set(url, startAttempt(url, challenge, options.headers, challengeTimeout * 1000));
  }
  const attempt = attempts.get(url);
  const call = { url: response.url, options };
  if (isFrom("/api/sign")) attempt.tokenCall ??= call;
  const { isVerified, reply } = await attempt.outcome;
  return { isVerified, reply: attempt.tokenCall === call ? reply : undefined };
}

function startAttempt(url, knownChallenge, headers, timeoutMs) {
  const { ask, probe, exchange } = requestsTo(url, headers, timeoutMs);
  const attempt = { tokenCall: undefined, outcome: oneTabAtATime(url, timeoutMs, obtainCookie) };
  attempt.outcome.then(
    () => attempts.delete(url),
    // Solving again cannot help a browser that drops the cookie, so that failure is kept.
    (error) => error.code === "cookies_blocked" || attempts.delete(url),
  );
  return attempt;

  async function obtainCookie(hasWaited) {
    const isFirst = !hasWaited && !passed.has(url);
    const challenge = (isFirst && knownChallenge) || (await probe());
    if (!isChallenge(challenge)) return { isVerified: true }; // another call or tab has obtained it
    const token = await solve(challenge.data, timeoutMs);
    const tokenCall = isFirst && mayKeepCookies() && attempt.tokenCall;
    const { reply = undefined, refusal = undefined } = tokenCall
      ? await ask(tokenCall.url, tokenCall.options, token)
      : {};
    if (refusal?.code.startsWith("challenge_")) throw refusal;
    // A proxy may have refused the tokenCall before the gateway saw its token.
    const isVerified = !reply?.ok;
    if (isVerified) await exchange(token);
    passed.add(url);
    otherTabs?.postMessage(url);
    document.dispatchEvent(new Event("bff:challenge"));
    return { isVerified, reply };
  }
}

/** False where the page can tell that cookies are blocked. Chromium's `cookieEnabled` may not. */
function mayKeepCookies() {
  try {
    return navigator.cookieEnabled && Boolean(sessionStorage); // denied along with cookies
  } catch {
    return false;
  }
}

/** Runs `task` under a lock that all tabs share, and tells it whether it had to wait. */
async function oneTabAtATime(url, timeoutMs, task) {
  const name = `bff ${url}`;
  let outcome;
  try {
    await navigator.locks.request(name, { ifAvailable: true }, (lock) => {
      return lock && (outcome = task(false));
    });
    const signal = AbortSignal.timeout(timeoutMs);
    if (!outcome) await navigator.locks.request(name, { signal }, () => (outcome = task(true)));
  } catch {
    // Locks are missing or denied here, or the tab that holds this one is stuck: go on alone.
  }
  return outcome ?? task(false);
}

/** The requests that a challenge makes. */
function requestsTo(usageUrl, headers, timeoutMs) {
  /** Sends one request. Other calls wait for it, so its own caller's signal does not stop it. */
  async function ask(url, init, token) {
    const signal = AbortSignal.timeout(timeoutMs);
    const added = token ? { "X-Turnstile-Token": token } : {};
    const reply = await send(url, { ...init, added, signal }).catch((error) => {
      throw signal.aborted ? challengeTimedOut() : error;
    });
    const refusal = await readRefusal(reply.clone()); // reading any reply frees its connection
    return { reply, refusal: reply.ok ? undefined : refusal };
  }

  const probe = async (token) => (await ask(usageUrl, { headers }, token)).refusal;

  async function exchange(token) {
    const refusal = await probe(token);
    // The cookie is HttpOnly and can come with a refusal, so only the gateway can verify it.
    if (isChallenge(await probe())) {
      const message = "Cookies are blocked. Allow them for this site, then reload the page.";
      throw refusal ?? new GatewayError("cookies_blocked", message);
    }
  }

  return { ask, probe, exchange };
}
