import { useCallback, useEffect, useRef, useState } from "react";
import { realtimeSession } from "../realtime.js";
import { useLatest } from "./use-latest.js";

/**
 * @import { GatewayError, RealtimeOptions, RealtimeSession, RealtimeState } from "../index.js"
 */

/**
 * @typedef {Omit<RealtimeOptions, "onOpen"> & {
 *   url?: string | URL,
 *   enabled?: boolean,
 *   onOpen?(send: RealtimeSession["send"]): void,
 * }} UseRealtimeOptions
 * `url` defaults to the gateway's `/api/realtime-grant`. While `enabled` is false, there is no
 * socket. `onOpen` is called for each new socket, renewals included.
 */

/**
 * @typedef {object} Realtime
 * @property {RealtimeState} state
 * @property {RealtimeSession["send"]} send
 *   Keeps its identity. A message waits for the socket, and is dropped once that is "closed".
 * @property {string | Blob | undefined} lastMessage
 *   Kept only if there is no `onMessage`, since each one renders the component.
 * @property {GatewayError | undefined} error
 */

/** @type {Omit<Realtime, "send">} */
const STARTING = { state: "connecting", lastMessage: undefined, error: undefined };

/**
 * Keeps a realtime socket open for as long as the component is mounted.
 *
 * @param {UseRealtimeOptions} [options]
 * @returns {Realtime}
 */
export function useRealtime(options = {}) {
  const { enabled = true } = options;
  const [url, gateway] = [options.url?.toString(), options.gateway?.toString()];
  const latest = useLatest(options);
  const [status, setStatus] = useState(STARTING);
  const session = useRef(undefined);
  const early = useRef([]); // a child's effects run before the one that starts the session

  const send = useCallback(
    (message) => {
      if (session.current?.state === "closed" || latest.current.enabled === false) return;
      if (session.current) session.current.send(message);
      else early.current.push(message);
    },
    [latest],
  );

  useEffect(() => {
    if (!enabled) return;
    const { maxRetryAfter, challengeTimeout } = latest.current;
    const whileCurrent = (callback) => (value) => session.current === started && callback(value);
    const update = (change) => setStatus((before) => ({ ...before, ...change }));
    const started = realtimeSession(url, {
      gateway,
      maxRetryAfter,
      challengeTimeout,
      // The grant waits for this, so the session that Strict Mode closes at once asks for none.
      headers() {
        const { headers } = latest.current;
        return typeof headers === "function" ? headers() : headers;
      },
      onOpen: whileCurrent(() => latest.current.onOpen?.(send)),
      onMessage: whileCurrent((data) => {
        if (latest.current.onMessage) latest.current.onMessage(data);
        else update({ lastMessage: data });
      }),
      onStateChange: whileCurrent((state) => {
        update(state === "open" ? { state, error: undefined } : { state });
        latest.current.onStateChange?.(state);
      }),
      onError: whileCurrent((error) => {
        update({ error });
        latest.current.onError?.(error);
      }),
    });
    session.current = started;
    early.current.splice(0).forEach(started.send);
    return () => {
      session.current = undefined;
      started.close();
      setStatus(STARTING);
    };
  }, [enabled, url, gateway, latest, send]);

  return { ...status, state: enabled ? status.state : "closed", send };
}
