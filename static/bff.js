// The browser client of sign-gateway. bff.d.ts describes everything that is exported.

const MAX_BATCH_URLS = 200;
const MAX_URL_LENGTH = 8192;
const BATCH_WINDOW_MS = 10;
const CLICK_TIMEOUT_MS = 120_000;
const MIN_GRANT_MS = 1_000;
const USUAL_GRANT_MS = 60_000;
const MAX_GRANT_MS = 3_600_000;
const GRANT_TIMEOUT_MS = 20_000;
const SOCKET_OPEN_TIMEOUT_MS = 10_000;
const SOCKET_DRAIN_MS = 5_000;
const SOCKET_STABLE_MS = 10_000;
const MAX_BACKOFF_MS = 30_000;
const MAX_UNSENT_MESSAGES = 100;

export class GatewayError extends Error {
  name = "GatewayError";

  constructor(code, message, { status, retryAfter, data = {}, ...errorOptions } = {}) {
    super(message, errorOptions);
    Object.assign(this, { code, status, retryAfter, data });
  }
}

// Finding the gateway

const absolute = (url) => new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);

/** The gateway's root, if `url` is the address of its `route`. */
function rootOf(url, route) {
  const { origin, pathname } = absolute(url);
  return pathname.endsWith(route) ? origin + pathname.slice(0, -route.length) : undefined;
}

function routeUrl(route, gateway = rootOf(import.meta.url, "/api/bff.js") ?? "/") {
  return absolute(gateway).href.replace(/\/$/, "") + route;
}

/** Call one of the gateway's own routes. An address given for it also says where the gateway is. */
function callRoute(route, url, options) {
  const gateway = options.gateway ?? (url ? rootOf(url, route) : undefined);
  return gatedFetch(url ?? routeUrl(route, gateway), { ...options, gateway });
}

// Requests

export async function gatedFetch(url, options = {}) {
  // A generation may be billed, so only our own challenge, which precedes it, repeats one.
  const isGeneration = rootOf(url, "/api/generate") !== undefined;
  const { signal, maxRetryAfter = 5 } = options;
  let mayChallenge = true;
  let mayWait = !isGeneration;
  for (;;) {
    const response = await send(url, options);
    if (response.ok) return response;
    const refusal = await readRefusal(response);
    signal?.throwIfAborted();
    if (mayChallenge && isChallenge(refusal)) {
      mayChallenge = false;
      await unlessAborted(sharedChallenge(options), signal);
    } else if (mayWait && isWorthWaiting(refusal, maxRetryAfter)) {
      mayWait = false;
      await unlessAborted(sleep(refusal.retryAfter * 1000), signal);
    } else {
      throw refusal;
    }
  }
}

const isChallenge = (refusal) => refusal?.status === 401 && refusal.code.startsWith("challenge_");

const isWorthWaiting = ({ status, retryAfter, data }, maxRetryAfter) =>
  status === 429 && retryAfter <= maxRetryAfter && data.maxCost === undefined;

const currentHeaders = async (headers) =>
  new Headers(typeof headers === "function" ? await headers() : headers);

async function send(url, { json, giveUpMs, ...options }) {
  const headers = await currentHeaders(options.headers);
  const init = { credentials: "include", ...options, headers };
  if (giveUpMs) init.signal = AbortSignal.any([options.signal, AbortSignal.timeout(giveUpMs)]);
  if (json !== undefined) {
    headers.set("Content-Type", "application/json");
    init.method ??= "POST";
    init.body = JSON.stringify(json);
  }
  const request = new Request(url, init); // a mistake in the options is not a network error
  try {
    return await fetch(request);
  } catch (cause) {
    options.signal?.throwIfAborted();
    throw networkError(cause);
  }
}

function networkError(cause) {
  const message =
    "The gateway did not answer. Check the connection and, if the gateway is on another " +
    "origin, that BFF_ALLOWED_ORIGINS lists this page's.";
  return new GatewayError("network_error", message, { cause });
}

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

/** setTimeout fires at once if the delay is over 24.8 days, as a monthly limit's can be. */
const later = (task, ms) => setTimeout(task, Math.min(ms, 2 ** 31 - 1));

const sleep = (ms) => new Promise((resolve) => later(resolve, ms));

/** Stop waiting for `promise` on an abort. It runs on, since other calls may be sharing it. */
function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    signal?.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

// The challenge
//
// A token is exchanged for the cookie on GET /api/usage, not on the call that was refused: that
// call may be slow or aborted, and every other call is waiting for the cookie. It also means that
// only the gateway, never some other address given to gatedFetch, names a script to run.

const challenges = new Map(); // by usage URL

function sharedChallenge({ gateway, headers, challengeTimeout = 30 }) {
  const url = routeUrl("/api/usage", gateway);
  if (!challenges.has(url)) {
    const timeoutMs = challengeTimeout * 1000;
    const challenge = oneTabAtATime(url, timeoutMs, () => earnCookie(url, headers, timeoutMs));
    challenges.set(url, challenge);
    challenge.then(
      () => challenges.delete(url),
      // Solving again cannot help a browser that drops the cookie, so that failure is kept.
      (error) => error.code === "cookies_blocked" || challenges.delete(url),
    );
  }
  return challenges.get(url);
}

async function oneTabAtATime(name, timeoutMs, task) {
  let outcome;
  try {
    const signal = AbortSignal.timeout(timeoutMs);
    await navigator.locks.request(`bff ${name}`, { signal }, () => (outcome = task()));
  } catch {
    // Locks are missing or denied here, or the tab that holds this one is stuck: go on alone.
  }
  return outcome ?? task();
}

async function earnCookie(url, callerHeaders, timeoutMs) {
  async function knock(token) {
    const headers = await currentHeaders(callerHeaders);
    if (token) headers.set("X-Turnstile-Token", token);
    const signal = AbortSignal.timeout(timeoutMs);
    const response = await send(url, { headers, signal }).catch((error) => {
      throw signal.aborted ? challengeTimedOut() : error;
    });
    const refusal = await readRefusal(response); // reading any reply frees its connection
    return response.ok ? undefined : refusal;
  }

  const challenge = await knock();
  if (!isChallenge(challenge)) return; // another call or tab has earned it meanwhile
  const refusal = await knock(await solve(challenge.data, timeoutMs));
  // The cookie is HttpOnly and can come with a refusal, so only the gateway can say if we have it.
  if (isChallenge(await knock())) {
    const message = "Cookies are blocked. Allow them for this site, then reload the page.";
    throw refusal ?? new GatewayError("cookies_blocked", message);
  }
  document.dispatchEvent(new Event("bff:challenge"));
}

const challengeTimedOut = () =>
  new GatewayError(
    "challenge_timeout",
    "The human check did not finish. If a content blocker is on, allow this site, then try again.",
  );

async function solve({ siteKey, action, scriptUrl }, timeoutMs) {
  let timer, expire;
  const deadline = new Promise((_, reject) => (expire = () => reject(challengeTimedOut())));
  const allow = (ms) => {
    clearTimeout(timer);
    timer = setTimeout(expire, ms);
  };

  // The widget may ask for a click, so it has to be in sight, and above an open dialog.
  const box = document.createElement("div");
  box.className = "bff-challenge";
  box.style.cssText = "position:fixed;bottom:16px;left:50%;translate:-50%;z-index:2147483647";
  let turnstile, widget;
  try {
    allow(timeoutMs);
    turnstile = await Promise.race([loadTurnstile(scriptUrl), deadline]);
    (document.querySelector("dialog:modal") ?? document.body).append(box);
    const token = new Promise((resolve, reject) => {
      const fail = (reason) => {
        const message = `The human check failed (${reason}). Try again.`;
        reject(new GatewayError("challenge_failed", message));
        return true; // tells Turnstile that the error is handled
      };
      widget = turnstile.render(box, {
        sitekey: siteKey,
        action,
        appearance: "interaction-only",
        callback: resolve,
        "error-callback": fail,
        "unsupported-callback": () => fail("this browser is not supported"),
        "timeout-callback": expire,
        "before-interactive-callback": () => allow(CLICK_TIMEOUT_MS),
      });
    });
    return await Promise.race([token, deadline]);
  } finally {
    clearTimeout(timer);
    if (widget) turnstile.remove(widget);
    box.remove();
  }
}

let turnstileLoads = 0;

async function loadTurnstile(scriptUrl) {
  if (window.turnstile?.render) return window.turnstile;
  // A new name makes a new address, so a fresh try does not queue behind one that hangs.
  const onload = `bffTurnstileLoaded${++turnstileLoads}`;
  const src = absolute(scriptUrl);
  src.searchParams.set("render", "explicit");
  src.searchParams.set("onload", onload);
  const announced = new Promise((resolve) => (window[onload] = resolve));
  await addScript({ src }, "challenge_blocked", "The human check");
  if (!window.turnstile?.render) await announced;
  return window.turnstile;
}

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

// Signing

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

// <img data-sign-src>

let signImage = bffSigner();

export function signImagesWith(signer) {
  signImage = signer;
}

function watchImages() {
  const selector = "img[data-sign-src]";
  const nearViewport = new IntersectionObserver(
    (entries) => entries.forEach(({ isIntersecting, target }) => isIntersecting && load(target)),
    { rootMargin: "600px", scrollMargin: "600px" },
  );

  async function load(image) {
    nearViewport.unobserve(image);
    const unsigned = image.dataset.signSrc;
    if (!unsigned) return;
    const isStillWanted = () => image.dataset.signSrc === unsigned;
    try {
      const signed = await signImage(unsigned);
      if (!isStillWanted()) return;
      delete image.dataset.signError;
      if (image.src !== signed) image.src = signed;
    } catch (error) {
      if (!isStillWanted()) return;
      image.dataset.signError = error.code ?? "error";
      if (error.retryAfter) later(() => nearViewport.observe(image), error.retryAfter * 1000);
      const init = { detail: error, bubbles: true, cancelable: true };
      if (image.dispatchEvent(new CustomEvent("bff:error", init))) console.error(error);
    }
  }

  function watch(node) {
    if (node.matches?.(selector)) nearViewport.observe(node);
    node.querySelectorAll?.(selector).forEach((image) => nearViewport.observe(image));
  }

  new MutationObserver((changes) => {
    for (const { type, target, addedNodes } of changes) {
      if (type === "attributes") watch(target);
      else addedNodes.forEach(watch);
    }
  }).observe(document, { subtree: true, childList: true, attributeFilter: ["data-sign-src"] });
  watch(document);
}

// The module is also imported by servers that render pages, and by workers.
if (typeof IntersectionObserver !== "undefined") watchImages();

// Realtime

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

const isTransient = ({ code, status }) =>
  status === 429 || status >= 500 || code === "network_error" || code === "socket_failed";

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

// The Neuroon widget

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
