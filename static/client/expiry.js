// Tracks when signed URLs expire, so that they are signed again in time.

import { msUntil } from "./time.js";

const RENEW_AFTER = 0.75; // of the lifetime. Before half, the gateway may give the same expiry.
const MIN_RENEWAL_MS = 500;
const MIN_RENEWAL_WITHOUT_DATE_MS = 10_000; // a visitor's fast clock must not cause a tight loop
const MAX_TRACKED = 10_000;
const CLOCK_CHECK_MS = 30_000; // timers stop while the machine sleeps

// Kept by signed URL, since a signer gives only a string, and the shop may wrap it in its own.
const renewals = new Map();

/** When, on this machine's clock, to replace the URLs of a reply. Undefined if they last. */
export function renewalTime(expiresAt, response) {
  const expiry = Date.parse(expiresAt);
  if (Number.isNaN(expiry)) return undefined;
  const lifeMs = msUntil(expiry, response);
  const waitMs = Number.isNaN(lifeMs)
    ? Math.max((expiry - Date.now()) * RENEW_AFTER, MIN_RENEWAL_WITHOUT_DATE_MS)
    : Math.max(lifeMs * RENEW_AFTER, MIN_RENEWAL_MS);
  return Date.now() + waitMs;
}

export function recordRenewal(signedUrl, time) {
  if (!globalThis.document) return; // a server has no images to renew
  renewals.delete(signedUrl);
  renewals.set(signedUrl, time);
  if (renewals.size > MAX_TRACKED) renewals.delete(renewals.keys().next().value);
}

/** Runs `task` when the first of these URLs is due for renewal and the tab is visible, if ever. */
export function whenExpiring(signedUrls, task, signal) {
  const dueAt = Math.min(...signedUrls.map((url) => renewals.get(url) ?? Infinity));
  if (dueAt === Infinity) return;
  let timer;

  function stop() {
    clearTimeout(timer);
    document.removeEventListener("visibilitychange", check);
    signal.removeEventListener("abort", stop);
  }

  function wait(ms) {
    clearTimeout(timer);
    timer = setTimeout(check, Math.min(ms, CLOCK_CHECK_MS));
  }

  function check() {
    if (Date.now() < dueAt) return wait(dueAt - Date.now());
    if (document.hidden) return;
    stop();
    task();
  }

  signal.addEventListener("abort", stop);
  document.addEventListener("visibilitychange", check);
  // The shop's own signer may have a cache, and give a URL that is already overdue.
  wait(dueAt > Date.now() ? dueAt - Date.now() : CLOCK_CHECK_MS);
}
