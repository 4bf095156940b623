// Earning a guest's cookie, once for all the calls and tabs that are waiting for it.
//
// In a page's first challenge, a waiting call to sign carries the token, and the cookie is taken on
// trust. Otherwise the token is exchanged on GET /api/usage, and the cookie is checked there.
// No other call carries it. A slow one would hold up the rest, and a paid one whose reply was lost
// would lose the cookie with it, and be billed again to a new guest.

import { routeUrl } from "./address.js";
import { GatewayError, isChallenge, readRefusal } from "./errors.js";
import { send } from "./send.js";
import { challengeTimedOut, solve } from "./turnstile.js";

// Only the gateway may name a script to run, so any other address's challenge is asked for again.
const OWN_ROUTES = ["/api/sign", "/api/usage", "/api/realtime-grant", "/api/generate", "/api/upload-grant"];

const rounds = new Map(); // by usage URL
const passed = new Set(); // the usage URLs of gateways whose cookie should be here already
/** @type {BroadcastChannel & { unref?(): void }} */
let otherTabs;

/** A refusal can be overtaken by another tab's cookie, so listen before asking. */
export function listenToOtherTabs() {
  if (otherTabs || !globalThis.document || !globalThis.BroadcastChannel) return;
  otherTabs = new BroadcastChannel("bff:challenge");
  otherTabs.onmessage = ({ data }) => passed.add(data);
  otherTabs.unref?.(); // under jsdom it is Node's, and would keep the process alive
}

/**
 * Pass the challenge with which `response` refused a call. Gives `isSure` if the cookie is known
 * to work, and the call's `reply` if it was sent again with the token.
 */
export async function passChallenge(response, refusal, options) {
  if (!globalThis.document) {
    const message =
      "Only a page can pass the human check. From a server or a worker, send a token that the " +
      'gateway accepts: { headers: { Authorization: "Bearer <a JWT>" } }.';
    throw new GatewayError(refusal.code, message, { status: refusal.status, data: refusal.data });
  }
  const { gateway, challengeTimeout = 30 } = options;
  const url = routeUrl("/api/usage", gateway);
  const isFrom = (route) => !response.redirected && response.url === routeUrl(route, gateway);
  if (!rounds.has(url)) {
    const challenge = OWN_ROUTES.some(isFrom) ? refusal : undefined;
    rounds.set(url, startRound(url, challenge, options.headers, challengeTimeout * 1000));
  }
  const round = rounds.get(url);
  const call = { url: response.url, options };
  if (isFrom("/api/sign")) round.carrier ??= call;
  const { isSure, reply } = await round.outcome;
  return { isSure, reply: round.carrier === call ? reply : undefined };
}

function startRound(url, knownChallenge, headers, timeoutMs) {
  const { ask, knock, exchange } = requestsTo(url, headers, timeoutMs);
  const round = { carrier: undefined, outcome: oneTabAtATime(url, timeoutMs, earnCookie) };
  round.outcome.then(
    () => rounds.delete(url),
    // Solving again cannot help a browser that drops the cookie, so that failure is kept.
    (error) => error.code === "cookies_blocked" || rounds.delete(url),
  );
  return round;

  async function earnCookie(hasWaited) {
    const isFirst = !hasWaited && !passed.has(url);
    const challenge = (isFirst && knownChallenge) || (await knock());
    if (!isChallenge(challenge)) return { isSure: true }; // another call or tab has earned it
    const token = await solve(challenge.data, timeoutMs);
    const carrier = isFirst && mayKeepCookies() && round.carrier;
    const { reply, refusal } = carrier ? await ask(carrier.url, carrier.options, token) : {};
    if (refusal?.code.startsWith("challenge_")) throw refusal;
    // A proxy may have refused the carrier before the gateway saw its token.
    const isSure = !reply?.ok;
    if (isSure) await exchange(token);
    passed.add(url);
    otherTabs?.postMessage(url);
    document.dispatchEvent(new Event("bff:challenge"));
    return { isSure, reply };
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

function requestsTo(usageUrl, headers, timeoutMs) {
  /** Others are waiting on this request, so its own caller's signal does not stop it. */
  async function ask(url, init, token) {
    const signal = AbortSignal.timeout(timeoutMs);
    const added = token ? { "X-Turnstile-Token": token } : {};
    const reply = await send(url, { ...init, added, signal }).catch((error) => {
      throw signal.aborted ? challengeTimedOut() : error;
    });
    const refusal = await readRefusal(reply.clone()); // reading any reply frees its connection
    return { reply, refusal: reply.ok ? undefined : refusal };
  }

  const knock = async (token) => (await ask(usageUrl, { headers }, token)).refusal;

  async function exchange(token) {
    const refusal = await knock(token);
    // The cookie is HttpOnly and can come with a refusal, so only the gateway can say if we have it.
    if (isChallenge(await knock())) {
      const message = "Cookies are blocked. Allow them for this site, then reload the page.";
      throw refusal ?? new GatewayError("cookies_blocked", message);
    }
  }

  return { ask, knock, exchange };
}
