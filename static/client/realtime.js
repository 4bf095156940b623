// `realtimeSession`: a WebSocket that is renewed before each grant expires.

import { GatewayError, isTransient } from "./errors.js";
import { fetchGrant } from "./realtime-grant.js";
import { later } from "./time.js";

/** @import { GateOptions } from "./gated-fetch.js" */

/** @typedef {"connecting" | "open" | "reconnecting" | "closed"} RealtimeState */

/**
 * @typedef {{
 *   onMessage?(data: string | Blob): void,
 *   onOpen?(): void,
 *   onStateChange?(state: RealtimeState): void,
 *   onError?(error: Error): void,
 * } & GateOptions} RealtimeOptions
 * `onOpen` is called for each new socket, renewals included: send whatever a fresh socket has to
 * know. `onError` is called for each failed attempt, and the session tries again unless its state
 * is now "closed".
 */

/**
 * @typedef {object} RealtimeSession
 * @property {RealtimeState} state
 * @property {(message: Parameters<WebSocket["send"]>[0]) => void} send
 *   While no socket is open, the latest 100 messages wait for one. Throws once closed.
 * @property {() => void} close
 */

const SOCKET_OPEN_TIMEOUT_MS = 10_000;
const SOCKET_DRAIN_MS = 5_000;
const SOCKET_STABLE_MS = 10_000;
const MAX_BACKOFF_MS = 30_000;
const MAX_UNSENT_MESSAGES = 100;

/**
 * Keeps a socket open on grants from `url`, by default the gateway's `/api/realtime-grant`.
 *
 * @param {string | URL} [url]
 * @param {RealtimeOptions} [options]
 * @returns {Readonly<RealtimeSession>}
 */
export function realtimeSession(url, options = {}) {
  const { onMessage, onOpen, onStateChange, onError = console.error, ...fetchOptions } = options;
  const stop = new AbortController();
  const { signal } = stop;
  const sockets = new Set(); // the current one, and any that is opening or draining
  const unsent = [];
  /** @type {RealtimeState} */
  let state = "connecting";
  let current, timer;
  let isConnecting = false;
  let failures = 0;
  let connectAt = 0;
  let refusedUntil = 0;

  // A callback that throws or calls back in must not catch the session half-way through a step.
  const notify = (callback, value) => queueMicrotask(() => callback?.(value));

  function setState(next) {
    if (state !== next) notify(onStateChange, (state = next));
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
      notify(onError, error);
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
    notify(onOpen);
    notify(() => unsent.splice(0).forEach((message) => socket.send(message)));
    setState("open");
  }

  /** Stops sending on the current socket, but listens a little longer for replies on their way. */
  function retire() {
    const { socket, openedAt } = current;
    current = undefined;
    // A server that accepts and hangs up at once is still failing.
    if (Date.now() - openedAt >= SOCKET_STABLE_MS) failures = 0;
    setTimeout(() => socket.close(), SOCKET_DRAIN_MS);
  }

  /** Renews an overdue grant. Timers stop while a tab or the machine sleeps; the clock does not. */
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
