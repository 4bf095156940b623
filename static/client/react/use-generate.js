import { useCallback, useRef, useState } from "react";
import { readReply } from "../errors.js";
import { callRoute } from "../gated-fetch.js";
import { announceUsage } from "../spending.js";
import { useLatest } from "./use-latest.js";

/** @import { GateOptions, GatewayError } from "../index.js" */

/**
 * @typedef {GateOptions & { url?: string | URL, once?: boolean }} GenerateOptions
 * `url` defaults to the gateway's `/api/generate`. Set `once` for a route of your own that has
 * `protect(once=True)`.
 */

/**
 * @template Data
 * @typedef {object} Generation
 * @property {(body: object) => Promise<Data | undefined>} generate Resolves with the reply, or with
 *   undefined after a failure, which is put in `error`. A repeat of the pending call shares it.
 * @property {Data | undefined} data The latest reply. It stays while the next call is pending.
 * @property {GatewayError | undefined} error
 * @property {boolean} isPending
 * @property {() => void} reset
 *   Stops waiting, and forgets the outcome. A call that has reached the API stays charged.
 */

const IDLE = { data: undefined, error: undefined, isPending: false };

/**
 * Calls the gateway's generate route, and holds the state of the latest call.
 *
 * Unmounting aborts nothing: the call is paid for, and its promise still delivers the result.
 *
 * @template [Data={ images: { url: string }[] }]
 * @param {GenerateOptions} [options]
 * @returns {Generation<Data>}
 */
export function useGenerate(options = {}) {
  const latest = useLatest(options);
  const [state, setState] = useState(IDLE);
  const running = useRef(undefined);

  const generate = useCallback(
    (json) => {
      const body = JSON.stringify(json);
      // A double click, or an effect that Strict Mode runs twice, pays once.
      if (running.current && running.current.body === body) return running.current.result;
      const call = { body, stop: new AbortController(), result: undefined };
      running.current = call;
      setState(({ data }) => ({ ...IDLE, data, isPending: true }));
      call.result = request(json, { ...latest.current, signal: call.stop.signal }).then((end) => {
        announceUsage();
        if (running.current === call) {
          running.current = undefined;
          setState({ ...IDLE, ...end });
        }
        return end.data;
      });
      return call.result;
    },
    [latest],
  );

  const reset = useCallback(() => {
    running.current?.stop.abort();
    running.current = undefined;
    setState(IDLE);
  }, []);

  return { ...state, generate, reset };
}

async function request(json, { url = undefined, ...options }) {
  try {
    const response = await callRoute("/api/generate", url, { ...options, json: json ?? {} });
    const isJson = /json/i.test(response.headers.get("Content-Type"));
    return { data: await readReply(response, () => isJson) };
  } catch (error) {
    return { error };
  }
}
