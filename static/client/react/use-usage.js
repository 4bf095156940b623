import { useEffect, useState } from "react";
import { readReply } from "../errors.js";
import { callRoute } from "../gated-fetch.js";
import { whenWorthRetrying } from "../image-loading.js";
import { USAGE_EVENT, announceUsage } from "../spending.js";
import { useLatest } from "./use-latest.js";

/** @import { GateOptions, GatewayError } from "../index.js" */

/**
 * @typedef {object} UsageToday
 * @property {number} sign
 * @property {number} grant
 * @property {number} generate
 * @property {number} credits
 * @property {number} [upload] Present when the shop takes uploads, like `uploadMb`.
 * @property {number} [uploadMb]
 */

/**
 * @typedef {object} Usage The reply of `GET /api/usage`.
 * @property {string} caller
 * @property {string} tier
 * @property {UsageToday} today
 * @property {number} creditsLeft
 * @property {number} [uploadMbLeft] Present when the shop takes uploads.
 * @property {{ currency: string, today: string, left: string }} [money]
 *   Present when the shop counts in money. The amounts are exact decimals, such as `"0.0151"`.
 */

/**
 * Reads the caller's usage: on mounting, on `refresh()`, and when an upload is granted or a paid
 * call through `useGenerate`, `gatedFetch` or `gatewayFetch` ends.
 *
 * @param {GateOptions} [options]
 * @returns {{ usage: Usage | undefined, error: GatewayError | undefined, refresh(): void }}
 */
export function useUsage(options = {}) {
  const latest = useLatest(options);
  const [state, setState] = useState({ usage: undefined, error: undefined });
  const gateway = options.gateway?.toString();

  useEffect(() => {
    let stop;
    async function read(failures = 0) {
      stop?.abort();
      const { signal } = (stop = new AbortController());
      await undefined; // so that the read which Strict Mode cancels is never sent
      try {
        const request = { ...latest.current, gateway, signal };
        const response = await callRoute("/api/usage", undefined, request);
        const usage = await readReply(response, (body) => typeof body.caller === "string");
        if (!signal.aborted) setState({ usage, error: undefined });
      } catch (error) {
        if (signal.aborted) return;
        setState(({ usage }) => ({ usage, error }));
        whenWorthRetrying(error, failures + 1, () => read(failures + 1), signal);
      }
    }
    const refresh = () => read();
    document.addEventListener(USAGE_EVENT, refresh);
    read();
    return () => {
      document.removeEventListener(USAGE_EVENT, refresh);
      stop.abort();
    };
  }, [gateway, latest]);

  return { ...state, refresh: announceUsage };
}
