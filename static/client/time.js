// Timers, and waits that an abort signal can end.

/** `setTimeout` for any delay. Over 24.8 days, as for a monthly limit, it would fire at once. */
export const later = (task, ms) => setTimeout(task, Math.min(ms, 2 ** 31 - 1));

export const isOffline = () => globalThis.navigator?.onLine === false;

/** Stops waiting for `promise` on an abort. It runs on, since other calls may be sharing it. */
export function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

export function sleep(ms, signal) {
  let timer;
  const slept = new Promise((resolve) => (timer = later(resolve, ms)));
  return unlessAborted(slept, signal).finally(() => clearTimeout(timer));
}

/**
 * Milliseconds from now until `expiresAt`, by the gateway's clock, since the visitor's may be
 * wrong. NaN if the response has no `Date`.
 */
export function msUntil(expiresAt, response) {
  const serverNow = Date.parse(response.headers.get("Date")) + 1000; // Date drops the fraction
  return expiresAt - serverNow;
}
