// Made from static/client by `npm run bundle` in tests/browser/node. Do not edit.

// The one error type, and how a reply or its absence becomes one.

export class GatewayError extends Error {
  name = "GatewayError";

  /**
   * @param {string} code
   * @param {string} message
   * @param {ErrorOptions & { status?: number, retryAfter?: number, data?: any }} details
   */
  constructor(code, message, { status, retryAfter, data = {}, ...errorOptions } = {}) {
    super(message, errorOptions);
    this.code = code;
    this.status = status;
    this.retryAfter = retryAfter;
    this.data = data;
  }
}

function networkError(cause) {
  const message =
    "The gateway did not answer. Check the connection and, if the gateway is on another " +
    "origin, that BFF_ALLOWED_ORIGINS lists this page's.";
  return new GatewayError("network_error", message, { cause });
}

const isChallenge = (refusal) =>
  refusal?.status === 401 && refusal.code.startsWith("challenge_");

const isTransient = ({ code, status }) =>
  status === 429 || status >= 500 || code === "network_error" || code === "socket_failed";

async function readRefusal(response) {
  const { status, headers } = response;
  const data = Object(await response.json().catch(() => null)); // a proxy may answer in HTML
  const wait = headers.get("Retry-After");
  return new GatewayError(
    typeof data.code === "string" ? data.code : "http_error",
    typeof data.message === "string" ? data.message : `The server answered with status ${status}.`,
    { status, data, retryAfter: /^\d+$/.test(wait) ? Number(wait) : undefined },
  );
}

/** The JSON of a successful reply, which a captive portal or a catch-all route may have sent. */
async function readReply(response, looksRight) {
  const parsed = response.json().catch((cause) => {
    if (cause.name !== "SyntaxError") throw networkError(cause); // cut off, or given up on
  });
  const body = Object(await parsed);
  if (looksRight(body)) return body;
  const message = `The reply from ${response.url} is not the gateway's. Check that address.`;
  throw new GatewayError("invalid_reply", message, { status: response.status });
}

// Waiting.

/** setTimeout fires at once if the delay is over 24.8 days, as a monthly limit's can be. */
const later = (task, ms) => setTimeout(task, Math.min(ms, 2 ** 31 - 1));

const isOffline = () => globalThis.navigator?.onLine === false;

/** Stop waiting for `promise` on an abort. It runs on, since other calls may be sharing it. */
function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

function sleep(ms, signal) {
  let timer;
  const slept = new Promise((resolve) => (timer = later(resolve, ms)));
  return unlessAborted(slept, signal).finally(() => clearTimeout(timer));
}

// When an image is signed, and when it tries again. Plain pages and React share these.


const RETRY_PAUSES_MS = [2000, 8000, 30_000];

const waitingImages = new WeakMap();
let nearViewport;

/** Run `task` once `image` nears the viewport. Gives a function that calls it off. */
function whenNear(image, task) {
  const margins = { rootMargin: "600px", scrollMargin: "600px" };
  nearViewport ??= new IntersectionObserver((entries) => {
    for (const { isIntersecting, target } of entries) {
      if (!isIntersecting) continue;
      nearViewport.unobserve(target);
      waitingImages.get(target)(target);
    }
  }, margins);
  waitingImages.set(image, task);
  nearViewport.observe(image);
  return () => nearViewport.unobserve(image);
}

/** Run `task` when what has failed `failures` times may work, if ever. `signal` calls it off. */
function whenWorthRetrying(error, failures, task, signal) {
  const isPassing = isOffline() || isTransient(Object(error));
  const pauseMs = isPassing && !isOffline() ? RETRY_PAUSES_MS[failures - 1] : undefined;
  const waitMs = error?.retryAfter ? error.retryAfter * 1000 : pauseMs;
  const timer = waitMs && later(retry, waitMs);
  if (isPassing && !error?.retryAfter) addEventListener("online", retry);
  signal?.addEventListener("abort", stop);

  function stop() {
    clearTimeout(timer);
    removeEventListener("online", retry);
  }

  function retry() {
    stop();
    task();
  }
}

/** A browser never asks again for an image that failed to load. Setting its address makes it. */
function reloadWhenOnline(image) {
  if (!isOffline()) return;
  const name = image.hasAttribute("src") ? "src" : "srcset";
  const reload = () => {
    if (image.hasAttribute(name)) image.setAttribute(name, image.getAttribute(name));
  };
  addEventListener("online", reload, { once: true });
}

// Finding the gateway.


function absolute(url) {
  const base = globalThis.document?.baseURI ?? globalThis.location?.href;
  if (base || URL.canParse(url)) return new URL(url, base);
  const message =
    "Outside a browser, the client needs the gateway's full address and a token, as in " +
    '{ gateway: "http://127.0.0.1:8000", headers: { Authorization: "Bearer <a JWT>" } }.';
  throw new GatewayError("no_gateway", message);
}

/** The gateway's root, if `url` is the address of its `route`. */
function rootOf(url, route) {
  const { origin, pathname } = absolute(url);
  return pathname.endsWith(route) ? origin + pathname.slice(0, -route.length) : undefined;
}

/** The gateway's root, if `url` is the address of a paid API behind it. */
function rootOfProxy(url) {
  const { origin, pathname } = absolute(url);
  const end = pathname.indexOf("/api/proxy/");
  return end < 0 ? undefined : origin + pathname.slice(0, end);
}

const isRoute = (url, route, gateway) => rootOf(url, route) === routeUrl("", gateway);

/** Where this module was served from. A bundler may have left no address, or a file's. */
const home = () => /^(https?:[^?#]+)\/api\/bff\.js([?#]|$)/.exec(import.meta.url)?.[1] ?? "/";

function routeUrl(route, gateway = home()) {
  return absolute(gateway).href.replace(/\/$/, "") + route;
}

// One request, sent once.


/** `options` are fetch's, with `headers` that may be a function, `added` ones, and `giveUpMs`. */
async function send(url, { headers: given, added = {}, giveUpMs = 0, ...options }) {
  const headers = new Headers(typeof given === "function" ? await given() : given);
  for (const [name, value] of Object.entries(added)) {
    if (!headers.has(name)) headers.set(name, value);
  }
  const { json, signal } = options;
  /** @type {RequestInit} */
  const init = { credentials: "include", ...options, headers };
  if (giveUpMs) {
    init.signal = AbortSignal.any([signal, AbortSignal.timeout(giveUpMs)].filter(Boolean));
  }
  if (json !== undefined) {
    headers.set("Content-Type", "application/json");
    init.method ??= "POST";
    init.body = JSON.stringify(json);
  }
  const request = new Request(url, init); // a mistake in the options is not a network error
  try {
    return await fetch(request);
  } catch (cause) {
    signal?.throwIfAborted();
    throw networkError(cause);
  }
}

// The element that holds the widget, kept within the visitor's reach whatever the page does.
//
// It starts outside <body>, which routers replace and modals disable. A modal also traps the
// keyboard and closes at a click outside it, so once a click is wanted the box moves into the
// modal. As a popover, it is drawn above that modal and is not clipped by it.

const DIALOGS = "dialog[open], [role=dialog], [role=alertdialog]";
const CHECK_EVERY_MS = 250; // no one event tells of every modal, in every shadow root
const BOX_STYLE =
  "position:fixed;inset:auto auto 16px 50%;translate:-50%;z-index:2147483647;margin:0;" +
  "border:0;padding:0;background:none;overflow:visible;pointer-events:auto";

/** `render(element)` draws the widget, and is called again if a move has unloaded its frame. */
function challengeBox(render) {
  const element = Object.assign(document.createElement("div"), { className: "bff-challenge" });
  element.style.cssText = BOX_STYLE;
  element.popover = "manual";
  let timer;

  function place() {
    /** @type {any} */
    const parent = (box.wantsClick && openDialog()) || document.documentElement;
    if (element.isConnected && element.parentNode === parent) return;
    const keepsFrame = element.isConnected && parent.moveBefore;
    if (keepsFrame) parent.moveBefore(element, null);
    else parent.append(element);
    element.togglePopover?.(false); // the last to be shown is on top
    element.togglePopover?.(true);
    if (!keepsFrame) render(element);
  }

  // Not in the midst of the widget's callback, or of the page's own change of focus.
  const placeSoon = () => queueMicrotask(() => timer && place());

  const box = {
    wantsClick: false,
    open() {
      timer = setInterval(place, CHECK_EVERY_MS);
      document.addEventListener("focusin", placeSoon);
      place();
    },
    wantClick() {
      box.wantsClick = true;
      placeSoon();
    },
    close() {
      clearInterval(timer);
      timer = undefined;
      document.removeEventListener("focusin", placeSoon);
      element.remove();
    },
  };
  return box;
}

/** The dialog that has the focus, or else a native modal. */
function openDialog() {
  /** @type {any} */
  let node = document.activeElement;
  while (node?.shadowRoot?.activeElement) node = node.shadowRoot.activeElement;
  while (node && !node.matches?.(DIALOGS)) node = node.assignedSlot ?? node.parentNode ?? node.host;
  return node ?? [...document.querySelectorAll("dialog:modal")].at(-1);
}

// Adding another site's script to the page.


function addScript(attributes, errorCode, what) {
  const script = document.createElement("script");
  for (const [name, value] of Object.entries(attributes)) script.setAttribute(name, value);
  return new Promise((resolve, reject) => {
    script.onload = () => resolve(script);
    script.onerror = () => {
      script.remove();
      const message =
        `${what} could not load from ${new URL(script.src).host}. Allow that address in any ` +
        "content blocker and in the page's Content-Security-Policy, then try again.";
      reject(new GatewayError(errorCode, message));
    };
    (document.body ?? document.head).append(script);
  });
}

// Getting one token from Cloudflare's widget.


const CLICK_TIMEOUT_MS = 120_000;
const RETRIED_BY_THE_WIDGET = /^(10[2346]|300|600|11060|11062|200500)/;

const challengeTimedOut = () =>
  new GatewayError(
    "challenge_timeout",
    "The human check did not finish. If a content blocker is on, allow this site, then try again.",
  );

const challengeFailed = (reason) =>
  new GatewayError("challenge_failed", `The human check failed (${reason}). Try again.`);

async function solve({ siteKey, action, scriptUrl }, timeoutMs) {
  let timer, succeed, fail, lastError, turnstile, widget;
  const outcome = new Promise((resolve, reject) => ([succeed, fail] = [resolve, reject]));
  const expire = () => fail(lastError ? challengeFailed(lastError) : challengeTimedOut());
  const box = challengeBox(render);

  function allow(ms) {
    clearTimeout(timer);
    timer = setTimeout(expire, ms);
  }

  function render(element) {
    if (widget) turnstile.remove(widget);
    widget = turnstile.render(element, {
      sitekey: siteKey,
      action,
      appearance: "interaction-only",
      callback: succeed,
      "error-callback": (code) => {
        lastError = code;
        if (!RETRIED_BY_THE_WIDGET.test(code)) fail(challengeFailed(code));
        return true; // tells Turnstile that the error is handled
      },
      "unsupported-callback": () => fail(challengeFailed("this browser is not supported")),
      "timeout-callback": expire,
      "before-interactive-callback": () => {
        if (!box.wantsClick) allow(CLICK_TIMEOUT_MS);
        box.wantClick();
      },
    });
  }

  try {
    allow(timeoutMs);
    turnstile = await Promise.race([loadTurnstile(scriptUrl), outcome]);
    box.open();
    return await outcome;
  } finally {
    clearTimeout(timer);
    if (widget) turnstile.remove(widget);
    box.close();
  }
}

let turnstileLoads = 0;

async function loadTurnstile(scriptUrl) {
  if (globalThis.turnstile?.render) return globalThis.turnstile;
  // A new name makes a new address, so a fresh try does not queue behind one that hangs.
  const onload = `bffTurnstileLoaded${++turnstileLoads}`;
  const src = absolute(scriptUrl);
  src.searchParams.set("render", "explicit");
  src.searchParams.set("onload", onload);
  const announced = new Promise((resolve) => (globalThis[onload] = resolve));
  await addScript({ src }, "challenge_blocked", "The human check");
  if (!globalThis.turnstile?.render) await announced;
  return globalThis.turnstile;
}

// Earning a guest's cookie, once for all the calls and tabs that are waiting for it.
//
// In a page's first challenge, a waiting call to sign carries the token, and the cookie is taken on
// trust. Otherwise the token is exchanged on GET /api/usage, and the cookie is checked there.
// No other call carries it. A slow one would hold up the rest, and a paid one whose reply was lost
// would lose the cookie with it, and be billed again to a new guest.


// Only the gateway may name a script to run, so any other address's challenge is asked for again.
const OWN_ROUTES = ["/api/sign", "/api/usage", "/api/realtime-grant", "/api/generate", "/api/upload-grant"];

const rounds = new Map(); // by usage URL
const passed = new Set(); // the usage URLs of gateways whose cookie should be here already
/** @type {BroadcastChannel & { unref?(): void }} */
let otherTabs;

/** A refusal can be overtaken by another tab's cookie, so listen before asking. */
function listenToOtherTabs() {
  if (otherTabs || !globalThis.document || !globalThis.BroadcastChannel) return;
  otherTabs = new BroadcastChannel("bff:challenge");
  otherTabs.onmessage = ({ data }) => passed.add(data);
  otherTabs.unref?.(); // under jsdom it is Node's, and would keep the process alive
}

/**
 * Pass the challenge with which `response` refused a call. Gives `isSure` if the cookie is known
 * to work, and the call's `reply` if it was sent again with the token.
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

// A request that passes the challenge if it meets one.


/** Gives any response, unread. Rejects if there is none, or if the challenge cannot be passed. */
async function sendAdmitted(url, options) {
  listenToOtherTabs();
  let response = await send(url, options);
  // A cookie that was taken on trust may not have been kept. The next round finds out.
  for (let isSure = false; !isSure && response.status === 401; ) {
    const refusal = await readRefusal(response.clone());
    if (!isChallenge(refusal)) break;
    options.signal?.throwIfAborted();
    const pass = await unlessAborted(passChallenge(response, refusal, options), options.signal);
    isSure = pass.isSure;
    response = pass.reply ?? (await send(url, options));
  }
  return response;
}

// A paid call, made once however often it has to be asked for.
//
// The gateway keeps a call's reply under its Idempotency-Key for ten minutes. So when the reply is
// lost on the way, asking again with that key collects it, and costs nothing.


const COLLECT_FOR_MS = 300_000;
const PAUSES_MS = [250, 500, 1000, 2000, 4000, 8000, 15_000, 15_000]; // while nothing answers
const POLL_MS = 1000;
const NGINX_CODES = ["gateway_down", "gateway_timeout"];

const newCall = () => ({
  key: crypto.getRandomValues(new Uint32Array(4)).join("-"), // plain http has no randomUUID
  giveUpAt: Date.now() + COLLECT_FOR_MS,
  honoursKey: true, // if not known, the call is repeated only once the route has shown it
});

/** Gives the last `response` or `error`, and `isFinal` if that is the gateway's word on the call. */
async function sendOnce(url, options, call) {
  const keyed = { ...options, added: { "Idempotency-Key": call.key } };
  const wasOffline = isOffline();
  let silences = 0;
  for (let isRepeat = false; ; isRepeat = true) {
    const outcome = await attempt(url, keyed);
    const { response } = outcome;
    const refusal = response?.status >= 409 ? await readRefusal(response.clone()) : undefined;
    const isRunning = refusal?.status === 409 && refusal.code === "in_progress";
    // A gateway that cannot look the key up has said nothing of the earlier try.
    const isLost = !response || isFromProxy(response, refusal) || (isRepeat && isDown(refusal));
    if (!isRunning && !isLost) return { ...outcome, isFinal: true };
    if (!response && !isRepeat && wasOffline && isOffline()) return outcome; // it never left

    if (isRunning) {
      Object.assign(call, { giveUpAt: Date.now() + COLLECT_FOR_MS, honoursKey: true });
      silences = 0;
    }
    if (!call.honoursKey) return outcome;
    const pauseMs = isRunning || isOffline() ? POLL_MS : PAUSES_MS[silences++];
    const waitMs = Math.max(pauseMs, (refusal?.retryAfter ?? 0) * 1000);
    if (pauseMs === undefined || Date.now() + waitMs > call.giveUpAt) return outcome;
    await sleep(waitMs, options.signal);
    // A machine that slept may wake after the key has expired, when asking would pay again.
    if (Date.now() > call.giveUpAt) return outcome;
  }
}

/** @returns {Promise<{ response?: Response, error?: Error, isFinal?: boolean }>} */
async function attempt(url, options) {
  try {
    const response = await sendAdmitted(url, options);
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

const isStream = ({ headers }) =>
  !headers.has("Content-Length") && !/[/+]json\s*(;|$)/i.test(headers.get("Content-Type"));

const isDown = (refusal) => refusal?.status === 503 && refusal.retryAfter !== undefined;

function isFromProxy({ status, headers }, refusal) {
  if (status < 500 || headers.has("Idempotent-Replayed")) return false;
  if (refusal.code !== "http_error") return NGINX_CODES.includes(refusal.code);
  // A host's protected view can fail in any form, but the gateway marks it.
  return !(headers.has("X-Request-Id") && headers.get("Cache-Control") === "no-store");
}

// Calling a gated route from the page's own code, where a refusal is an error.


export async function gatedFetch(address, options = {}) {
  const { signal, gateway, maxRetryAfter = 5 } = options;
  // A server has no page for a path to be relative to.
  const url = globalThis.location || !gateway ? address : new URL(address, routeUrl("/", gateway));
  const isGeneration = rootOf(url, "/api/generate") !== undefined;
  const call = paidCall(url, options);
  for (let mayWait = !isGeneration; ; mayWait = false) {
    const response = call ? await collect(url, options, call) : await sendAdmitted(url, options);
    if (response.ok) return response;
    const refusal = await readRefusal(response);
    signal?.throwIfAborted();
    if (!mayWait || !isWorthWaiting(refusal, maxRetryAfter)) throw refusal;
    await sleep(refusal.retryAfter * 1000, signal);
  }
}

/** No key goes where it could need a new CORS preflight, or be ignored and the call run twice. */
function paidCall(url, { once = undefined, method = "", json = undefined, gateway = undefined }) {
  if (once !== undefined) return once ? newCall() : undefined;
  if (method ? method.toUpperCase() !== "POST" : json === undefined) return undefined;
  if (isRoute(url, "/api/generate", gateway)) return newCall();
  // These may be the gateway's, or a host's own.
  const looksPaid = rootOfProxy(url) ?? rootOf(url, "/api/generate");
  const isOwnOrigin = absolute(url).origin === globalThis.location?.origin;
  return looksPaid && isOwnOrigin ? { ...newCall(), honoursKey: false } : undefined;
}

async function collect(url, options, call) {
  const { response, error } = await sendOnce(url, options, call);
  if (error) throw error;
  return response;
}

const isWorthWaiting = ({ status, retryAfter, data }, maxRetryAfter) =>
  status === 429 && retryAfter <= maxRetryAfter && data.maxCost === undefined;

/** Call one of the gateway's own routes. An address given for it also says where the gateway is. */
async function callRoute(route, url, options) {
  const gateway = options.gateway ?? (url ? rootOf(url, route) : undefined);
  return gatedFetch(url ?? routeUrl(route, gateway), { ...options, gateway });
}

// Signing URLs in batches.


const MAX_BATCH_URLS = 200;
const MAX_URL_LENGTH = 8192;
const BATCH_WINDOW_MS = 10;

export function bffSigner(url, { cacheSize = 2000, ...options } = {}) {
  const cache = new Map(); // promises, least recently used first
  const waiting = [];

  async function signBatch(batch) {
    const json = { urls: batch.map((entry) => entry.unsigned) };
    const response = await callRoute("/api/sign", url, { ...options, json });
    const { urls, errors } = await readReply(
      response,
      (body) => body.urls?.length === batch.length && Array.isArray(body.errors),
    );
    for (const { index, code, message } of errors) {
      batch[index].reject(new GatewayError(code, message));
    }
    batch.forEach((entry, index) => entry.resolve(urls[index]));
  }

  async function flush() {
    const entries = waiting.splice(0);
    let batchSize = MAX_BATCH_URLS;
    while (entries.length > 0) {
      const batch = entries.slice(0, batchSize);
      try {
        await signBatch(batch);
        entries.splice(0, batch.length);
      } catch (error) {
        // Too many for the caller's limit, or too many bytes for a proxy on the way.
        batchSize = error?.status === 413 ? batch.length >> 1 : error?.data?.maxCost;
        const smallerMayFit = batchSize >= 1 && batchSize < batch.length;
        if (!smallerMayFit) entries.splice(0).forEach((entry) => entry.reject(error));
      }
    }
  }

  function enqueue(unsigned) {
    const signed = new Promise((resolve, reject) => waiting.push({ unsigned, resolve, reject }));
    signed.catch(() => cache.get(unsigned) === signed && cache.delete(unsigned));
    if (waiting.length === 1) setTimeout(flush, BATCH_WINDOW_MS);
    return signed;
  }

  return async function sign(input) {
    const unsigned = String(input);
    if (unsigned.length > MAX_URL_LENGTH) {
      throw new GatewayError("too_large", `A URL can have at most ${MAX_URL_LENGTH} characters.`);
    }
    const signed = cache.get(unsigned) ?? enqueue(unsigned);
    cache.delete(unsigned);
    cache.set(unsigned, signed);
    if (cache.size > cacheSize) cache.delete(cache.keys().next().value);
    return signed;
  };
}

let pageSigner;

export function signImagesWith(signer) {
  pageSigner = signer;
}

/** Sign with the signer that all of the page's images share. */
const signImage = async (url) => (pageSigner ??= bffSigner())(url);

// The addresses that an <img> and its <source>s want signed, and writing them once they are.


// As HTML reads it: a URL may hold commas, and ends at a space or at the commas before one.
const CANDIDATE = /([^\s,](?:\S*[^\s,])?)(\s[^,]*)?/g;

const written = { src: new WeakMap(), srcset: new WeakMap() }; // by element

/** Each attribute to be set, with its unsigned value. `src` is last, so that it loads no spare. */
function sourcesOf(image) {
  const { signSrc, signSrcset } = image.dataset;
  const picture = image.parentElement?.localName === "picture" ? image.parentElement : undefined;
  const sources = [...(picture?.querySelectorAll("source") ?? []), image].flatMap((element) => {
    const { dataset } = element;
    const marked = dataset.signSrcset || (element !== image && dataset.signSrc);
    if (marked) return { element, name: "srcset", unsigned: marked };
    // A plain srcset would win over the signed src. What it has from the same server is signed.
    const origin = originOf(signSrc || candidatesOf(signSrcset ?? "")[0]?.url);
    const unsigned = authored(element, "srcset") ?? "";
    const needsSigning = origin && candidatesOf(unsigned).some((c) => originOf(c.url) === origin);
    return needsSigning ? { element, name: "srcset", unsigned, origin } : [];
  });
  return signSrc ? [...sources, { element: image, name: "src", unsigned: signSrc }] : sources;
}

async function signSource({ name, unsigned, origin }) {
  if (name === "src") return signImage(unsigned);
  const candidates = candidatesOf(unsigned).map(async ({ url, descriptor }) => {
    return (await (origin ? signIfPossible(url, origin) : signImage(url))) + descriptor;
  });
  return (await Promise.all(candidates)).join(", ");
}

/** A plain srcset did not ask to be signed. It may be public, or signed already. */
async function signIfPossible(url, origin) {
  if (originOf(url) !== origin) return url;
  return signImage(url).catch((error) => (isTransient(Object(error)) ? Promise.reject(error) : url));
}

function writeSource({ element, name, unsigned }, signed) {
  written[name].set(element, { unsigned, signed, replaced: authored(element, name) });
  if (element.getAttribute(name) !== signed) element.setAttribute(name, signed);
}

/** The page has set a `data-sign-*` attribute, perhaps to the value that it had. */
function askAgain(element) {
  for (const records of Object.values(written)) delete records.get(element)?.unsigned;
}

const isNew = ({ element, name, unsigned }) =>
  written[name].get(element)?.unsigned !== unsigned;

/** Whether a morph has put back the server's markup. Any other value is the page's own choice. */
function isUndone({ element, name }) {
  const last = written[name].get(element);
  const value = element.getAttribute(name);
  return last && value !== last.signed && (!value || value === last.replaced);
}

/** The attribute as the page wrote it. */
function authored(element, name) {
  const last = written[name].get(element);
  const value = element.getAttribute(name);
  return value === last?.signed ? last.replaced : value;
}

const candidatesOf = (srcset) =>
  [...srcset.matchAll(CANDIDATE)].map(([, url, descriptor = ""]) => ({ url, descriptor }));

function originOf(url) {
  try {
    return url && absolute(url).origin;
  } catch {
    return undefined; // the gateway will say what is wrong with it
  }
}

// Finding the images that are marked for signing, now and as the page changes.


const WATCHED_ATTRIBUTES = ["data-sign-src", "data-sign-srcset", "src", "srcset"];

const watchedRoots = new WeakSet();
const awaitedTags = new Set();
const brokenImages = new WeakSet(); // signed, but the image server did not deliver

export function signImagesIn(root) {
  if (!watchedRoots.has(root)) {
    watchedRoots.add(root);
    new MutationObserver((changes) => {
      for (const { type, target, attributeName, addedNodes } of changes) {
        const isAskedFor = attributeName?.startsWith("data-");
        if (isAskedFor) askAgain(target);
        if (type === "attributes") review(target, isAskedFor);
        else addedNodes.forEach(search);
      }
    }).observe(root, { subtree: true, childList: true, attributeFilter: WATCHED_ATTRIBUTES });
    root.addEventListener("error", noteBroken, true);
  }
  search(root);
}

function search(node) {
  for (const element of [node, ...(node.querySelectorAll?.("*") ?? [])]) {
    review(element, true);
    if (element.shadowRoot) signImagesIn(element.shadowRoot);
    else if (element.localName?.includes("-")) searchOnceDefined(element.localName);
  }
}

/** A custom element gets its shadow root when it is defined, which no observer reports. */
function searchOnceDefined(tag) {
  if (awaitedTags.has(tag) || customElements.get(tag)) return;
  awaitedTags.add(tag);
  customElements.whenDefined(tag).then(
    () => search(document),
    () => {}, // not a custom element's name, such as SVG's font-face
  );
}

function review(element, isAskedFor) {
  const image =
    element.localName === "source" ? element.parentElement?.querySelector(":scope > img") : element;
  if (image?.localName !== "img") return;
  const sources = sourcesOf(image);
  if (sources.some(isNew) || (isAskedFor && image.dataset.signError)) whenNear(image, load);
  // At once, so that it is never drawn blank; but a page may swap a broken image for a fallback.
  else if (sources.some(isUndone) && (isAskedFor || !brokenImages.has(image))) load(image);
}

function noteBroken({ target }) {
  if (target.localName !== "img" || sourcesOf(target).every(isNew)) return;
  reloadWhenOnline(target);
  brokenImages.add(target);
  target.addEventListener("load", () => brokenImages.delete(target), { once: true });
}

async function load(image, failures = 0) {
  const wish = () => JSON.stringify(sourcesOf(image).map((source) => source.unsigned));
  const [sources, wished] = [sourcesOf(image), wish()];
  try {
    const signed = await Promise.all(sources.map(signSource));
    if (wish() !== wished) return;
    delete image.dataset.signError;
    sources.forEach((source, index) => writeSource(source, signed[index]));
  } catch (error) {
    if (wish() !== wished) return;
    image.dataset.signError = error.code ?? "error";
    whenWorthRetrying(error, failures + 1, () => whenNear(image, () => load(image, failures + 1)));
    const init = { detail: error, bubbles: true, cancelable: true, composed: true };
    if (image.dispatchEvent(new CustomEvent("bff:error", init))) console.error(error);
  }
}

// An SDK's retry reaches us as a new call. It gets the key of the call that it repeats.


const MAX_REMEMBERED = 100;
const RETRY_WITHIN_MS = 10_000;

const failures = []; // paid calls that may have been charged and did not succeed, oldest first

/** `options` has its `headers` as a Headers, and its `body` as an ArrayBuffer. */
async function sendPaid(url, options) {
  const request = `${url} ${checksum(options)}`;
  const call = repeatedCall(request, options.headers) ?? newCall();
  if (Date.now() > call.giveUpAt) {
    const message = "The reply was lost, and it is too late to collect it. It may have been charged.";
    throw new GatewayError("reply_lost", message, { status: 504 });
  }
  let outcome;
  try {
    outcome = await sendOnce(url, options, call);
  } finally {
    if (!outcome?.response?.ok) remember(request, call, outcome);
  }
  if (outcome.error) throw outcome.error;
  return outcome.response;
}

function remember(request, call, outcome) {
  const isLost = outcome !== undefined && !outcome.isFinal;
  const waitMs = Number(outcome?.response?.headers.get("Retry-After")) * 1000 || 0;
  // The gateway has just spoken, so the key is either free or good for ten more minutes.
  if (outcome?.isFinal) call.giveUpAt = newCall().giveUpAt;
  failures.push({ request, call, isLost, retryBy: Date.now() + waitMs + RETRY_WITHIN_MS });
  if (failures.length > MAX_REMEMBERED) failures.shift();
}

function repeatedCall(request, headers) {
  // OpenAI's and Anthropic's SDKs number their tries. With others, only the timing tells.
  const count = headers.get("X-Stainless-Retry-Count");
  const index = failures.findLastIndex((failure) => {
    if (failure.request !== request) return false;
    const isRetry = count === null ? Date.now() < failure.retryBy : Number(count) > 0;
    if (failure.isLost) return isRetry || Date.now() < failure.call.giveUpAt; // it is paid for
    return isRetry && (count !== null || Date.now() < failure.call.giveUpAt);
  });
  return index < 0 ? undefined : failures.splice(index, 1)[0].call;
}

/** Stands for a body, which may be megabytes. The gateway refuses a key that is reused by chance. */
function checksum({ body, headers }) {
  // A form gets a new boundary each time it is sent.
  const boundary = /boundary=(.+)/.exec(headers.get("Content-Type"))?.[1];
  const whole = new TextDecoder("latin1").decode(body);
  const text = boundary ? whole.replaceAll(boundary, "") : whole;
  let sum = 0;
  for (let i = 0; i < text.length; i++) sum = Math.imul(sum ^ text.charCodeAt(i), 0x01000193);
  return `${text.length} ${sum}`;
}

// The `fetch` to give a vendor's SDK, which wants every response and does its own retries.


const COPIED_FROM_REQUEST = "method cache integrity keepalive mode redirect referrerPolicy";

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
    signal: fetchInit.signal ?? input.signal,
    // Held whole, since it may have to be sent again.
    body: /^(GET|HEAD)$/.test(request.method) ? undefined : await request.arrayBuffer(),
    headers,
    gateway,
    challengeTimeout,
  };
  const isPaidRoute = proxyRoot || (isGated && isRoute(url, "/api/generate", gateway));
  const isPaid = once ?? (request.method === "POST" && isPaidRoute);
  try {
    return await (isPaid ? sendPaid(url, options) : sendAdmitted(url, options));
  } catch (error) {
    if (!(error instanceof GatewayError) || error === options.signal?.reason) throw error;
    if (error.code === "network_error") throw error.cause;
    return asRefusal(error);
  }
}

/** An SDK would retry a rejection, then call it a connection error. This it shows as it is. */
function asRefusal({ code, message, status = 401 }) {
  const body = JSON.stringify({ code, message, error: { message, type: code, code } });
  const headers = { "Content-Type": "application/json", "X-Should-Retry": "false" };
  return new Response(body, { status, headers });
}

// The Neuroon widget.


let neuroonWidget;

export function loadNeuroonWidget(url, options = {}) {
  const { scriptUrl = "https://cdn.neuroon.ai/widget.js", attributes, ...fetchOptions } = options;

  async function load() {
    const response = await callRoute("/internal/neuroon-token", url, fetchOptions);
    const { token } = await readReply(response, (body) => typeof body.token === "string");
    const script = { ...attributes, "data-token": token, src: scriptUrl };
    return addScript(script, "widget_blocked", "The widget");
  }

  neuroonWidget ??= load().catch((error) => {
    neuroonWidget = undefined;
    throw error;
  });
  return neuroonWidget;
}

// A realtime grant, and how long it lasts.


const MIN_GRANT_MS = 1_000;
const USUAL_GRANT_MS = 60_000;
const MAX_GRANT_MS = 3_600_000;
const GRANT_TIMEOUT_MS = 20_000;

/** A grant's socket address, and when to replace it by this machine's clock, however wrong. */
async function fetchGrant(url, options) {
  // After a sleep, a request can hang on a connection that is dead.
  const request = { ...options, json: {}, giveUpMs: GRANT_TIMEOUT_MS };
  const response = await callRoute("/api/realtime-grant", url, request);
  const grant = await readReply(response, (body) => typeof body.url === "string");
  const serverNow = Date.parse(response.headers.get("Date")) + 1000; // Date drops the fraction
  const statedMs = epochMs(grant.expiresAt) - serverNow;
  const lifeMs = statedMs > 0 ? clamp(statedMs, MIN_GRANT_MS, MAX_GRANT_MS) : USUAL_GRANT_MS;
  return { url: grant.url, renewAt: Date.now() + (lifeMs * 2) / 3, expiresAt: Date.now() + lifeMs };
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The vendor does not say whether a time is in seconds, in milliseconds or ISO 8601. */
function epochMs(time) {
  const number = Number(time);
  if (Number.isNaN(number)) return Date.parse(time);
  return number < 1e11 ? number * 1000 : number; // 1e11 is the year 5138, or else 1973
}

// A socket that stays open from one grant to the next.


const SOCKET_OPEN_TIMEOUT_MS = 10_000;
const SOCKET_DRAIN_MS = 5_000;
const SOCKET_STABLE_MS = 10_000;
const MAX_BACKOFF_MS = 30_000;
const MAX_UNSENT_MESSAGES = 100;

export function realtimeSession(url, options = {}) {
  const { onMessage, onOpen, onStateChange, onError = console.error, ...fetchOptions } = options;
  const stop = new AbortController();
  const { signal } = stop;
  const sockets = new Set(); // the current one, and any that is opening or draining
  const unsent = [];
  let state = "connecting";
  let current, timer;
  let isConnecting = false;
  let failures = 0;
  let connectAt = 0;
  let refusedUntil = 0;

  // A callback that throws or calls back in must not catch the session half-way through a step.
  const tell = (callback, value) => queueMicrotask(() => callback?.(value));

  function setState(next) {
    if (state !== next) tell(onStateChange, (state = next));
  }

  function connectIn(ms) {
    clearTimeout(timer);
    timer = later(connect, ms);
    connectAt = Date.now() + ms;
  }

  function backOff(retryAfter) {
    if (retryAfter) refusedUntil = Date.now() + retryAfter * 1000;
    const ceiling = Math.min(500 * 2 ** failures++, MAX_BACKOFF_MS);
    connectIn(Math.max(refusedUntil - Date.now(), ceiling * (0.5 + Math.random() / 2)));
  }

  async function connect() {
    if (isConnecting || signal.aborted) return;
    isConnecting = true;
    try {
      const grant = await fetchGrant(url, { ...fetchOptions, signal });
      signal.throwIfAborted();
      adopt(await open(grant.url), grant);
    } catch (error) {
      if (signal.aborted) return;
      if (isTransient(error)) backOff(error.retryAfter);
      else close();
      tell(onError, error);
    } finally {
      isConnecting = false;
    }
  }

  function open(socketUrl) {
    const socket = new WebSocket(socketUrl);
    const giveUp = setTimeout(() => socket.close(), SOCKET_OPEN_TIMEOUT_MS);
    sockets.add(socket);
    socket.addEventListener("message", (event) => onMessage?.(event.data), { signal });
    return new Promise((resolve, reject) => {
      socket.onopen = () => resolve(socket);
      socket.onclose = () => {
        sockets.delete(socket);
        reject(new GatewayError("socket_failed", "The realtime socket could not be opened."));
        if (socket === current?.socket && !signal.aborted) {
          retire();
          setState("reconnecting");
          backOff();
        }
      };
    }).finally(() => clearTimeout(giveUp));
  }

  function adopt(socket, { renewAt, expiresAt }) {
    if (current) {
      retire();
      failures = 0;
    }
    current = { socket, expiresAt, openedAt: Date.now() };
    connectIn(renewAt - Date.now());
    // The page may have to introduce itself to each socket, ahead of anything that is waiting.
    tell(onOpen);
    tell(() => unsent.splice(0).forEach((message) => socket.send(message)));
    setState("open");
  }

  /** Stop sending on the current socket, but listen a little longer for replies on their way. */
  function retire() {
    const { socket, openedAt } = current;
    current = undefined;
    // A server that accepts and hangs up at once is still failing.
    if (Date.now() - openedAt >= SOCKET_STABLE_MS) failures = 0;
    setTimeout(() => socket.close(), SOCKET_DRAIN_MS);
  }

  /** Timers stand still while a tab or the machine sleeps. The wall clock does not. */
  function catchUp() {
    if (current && Date.now() >= current.expiresAt) {
      retire();
      setState("reconnecting");
    }
    if (Date.now() >= connectAt) connect();
  }

  function send(message) {
    if (signal.aborted) throw new GatewayError("session_closed", "The session has been closed.");
    catchUp();
    if (current?.socket.readyState === WebSocket.OPEN) current.socket.send(message);
    else if (unsent.push(message) > MAX_UNSENT_MESSAGES) unsent.shift();
  }

  function close() {
    stop.abort();
    clearTimeout(timer);
    sockets.forEach((socket) => socket.close());
    setState("closed");
  }

  for (const event of ["visibilitychange", "resume", "pageshow", "online"]) {
    globalThis.addEventListener?.(event, catchUp, { signal, capture: true });
  }
  connect();
  return {
    send,
    close,
    get state() {
      return state;
    },
  };
}

// Uploads a file straight to the shop's bucket, with a grant from the gateway.


export async function uploadFile(file, { url = undefined, onProgress = undefined, ...options } = {}) {
  if (!(file instanceof Blob)) {
    throw new TypeError("uploadFile needs a File or a Blob, such as input.files[0].");
  }
  const json = { contentType: file.type, size: file.size };
  const response = await callRoute("/api/upload-grant", url, { ...options, json });
  const grant = await readReply(response, (body) => typeof body.url === "string" && body.key);
  const { signal } = options;
  signal?.throwIfAborted();

  let reported;
  function report(loaded) {
    if (loaded === reported) return;
    reported = loaded;
    onProgress?.({ loaded, total: file.size, fraction: loaded / file.size });
  }

  report(0);
  const put = globalThis.XMLHttpRequest ? putWithProgress : putWithFetch;
  const status = await put(grant, file, signal, report);
  signal?.throwIfAborted();
  if (status < 200 || status > 299) throw uploadFailed(status);
  report(file.size);
  return { key: grant.key, publicUrl: grant.publicUrl };
}

/** Resolves with the bucket's status, or 0 if there is none. `fetch` cannot report progress. */
function putWithProgress({ method, url, headers }, file, signal, report) {
  return new Promise((resolve) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open(method, url);
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    request.upload.onprogress = ({ loaded }) => report(loaded);
    request.onloadend = () => {
      signal?.removeEventListener("abort", abort);
      resolve(request.status);
    };
    signal?.addEventListener("abort", abort);
    request.send(file);
  });
}

/** The same for servers and service workers, which have no XMLHttpRequest. */
async function putWithFetch({ method, url, headers }, body, signal) {
  const response = await fetch(url, { method, headers, body, signal }).catch(() => undefined);
  await response?.body?.cancel();
  return response?.status ?? 0;
}

function uploadFailed(status) {
  const message = status
    ? `The bucket refused the file with status ${status}. Try again.`
    : "The file did not reach the bucket. Check the connection, and that the bucket's CORS " +
      "rules and the page's Content-Security-Policy allow the upload.";
  return new GatewayError("upload_failed", message, { status: status || undefined });
}

// The module is also imported by servers that render pages, and by workers.
if (typeof IntersectionObserver !== "undefined") signImagesIn(document);
