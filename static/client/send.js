// Sends one request, with no challenge and no retry.

import { networkError } from "./errors.js";

/** `fetch`, but also taking `json`, `headers` as a function, `added` headers and `timeoutMs`. */
export async function send(url, { headers: given, added = {}, timeoutMs = 0, ...options }) {
  const headers = new Headers(typeof given === "function" ? await given() : given);
  for (const [name, value] of Object.entries(added)) {
    if (!headers.has(name)) headers.set(name, value);
  }
  const { json, signal } = options;
  /** @type {RequestInit} */
  const init = { credentials: "include", ...options, headers };
  if (timeoutMs) {
    init.signal = AbortSignal.any([signal, AbortSignal.timeout(timeoutMs)].filter(Boolean));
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
