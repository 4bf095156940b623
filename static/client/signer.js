// `bffSigner`: signs URLs in batches, and caches the results.

import { GatewayError, isTransient, readReply } from "./errors.js";
import { recordRenewal, renewalTime } from "./expiry.js";
import { callRoute } from "./gated-fetch.js";

/** @import { GateOptions } from "./gated-fetch.js" */

/** @typedef {(url: string | URL) => Promise<string>} Signer */

/**
 * @typedef {GateOptions & { cacheSize?: number }} SignerOptions
 * `cacheSize` is how many signed URLs to remember. Default 2000.
 */

const MAX_BATCH_URLS = 200;
const MAX_URL_LENGTH = 8192;
const BATCH_WINDOW_MS = 10;

const gatewaySigners = new WeakSet();

/**
 * Makes a function that signs URLs through `url`, by default the gateway's `/api/sign`. Calls made
 * together share a request, and a refused URL rejects only its own promise. A signature that is
 * about to expire is not reused.
 *
 * @param {string | URL} [url]
 * @param {SignerOptions} [options]
 * @returns {Signer}
 */
export function bffSigner(url, { cacheSize = 2000, ...options } = {}) {
  const cache = new Map(); // entries by unsigned URL, least recently used first
  const waiting = [];

  async function signBatch(batch) {
    const json = { urls: batch.map((entry) => entry.unsigned) };
    const response = await callRoute("/api/sign", url, { ...options, json });
    const { urls, errors, expiresAt } = await readReply(
      response,
      (body) => body.urls?.length === batch.length && Array.isArray(body.errors),
    );
    for (const { index, code, message } of errors) {
      batch[index].reject(new GatewayError(code, message));
    }
    const renewAt = renewalTime(expiresAt, response);
    batch.forEach((entry, index) => {
      if (renewAt && urls[index]) recordRenewal(urls[index], (entry.renewAt = renewAt));
      entry.resolve(urls[index]);
    });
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
    const entry = { unsigned, renewAt: Infinity };
    entry.signed = new Promise((resolve, reject) => Object.assign(entry, { resolve, reject }));
    entry.signed.catch(() => cache.get(unsigned) === entry && cache.delete(unsigned));
    if (waiting.push(entry) === 1) setTimeout(flush, BATCH_WINDOW_MS);
    return entry;
  }

  async function sign(input) {
    const unsigned = String(input);
    if (unsigned.length > MAX_URL_LENGTH) {
      throw new GatewayError("too_large", `A URL can have at most ${MAX_URL_LENGTH} characters.`);
    }
    const cached = cache.get(unsigned);
    const entry = cached?.renewAt > Date.now() ? cached : enqueue(unsigned);
    cache.delete(unsigned);
    cache.set(unsigned, entry);
    if (cache.size > cacheSize) cache.delete(cache.keys().next().value);
    return entry.signed;
  }

  gatewaySigners.add(sign);
  return sign;
}

let pageSigner;

/**
 * Signs the page's images, React's too, with `signer`, in place of a default `bffSigner()`.
 *
 * @param {(url: string) => Promise<string>} signer
 * @returns {void}
 */
export function signImagesWith(signer) {
  pageSigner = signer;
}

/** Signs with the signer that all of the page's images share. */
export const signImage = async (url) => (pageSigner ??= bffSigner())(url);

/** Whether `signer`, or else the page's, is the shop's own function and not a `bffSigner`. */
export const isCustomSigner = (signer = pageSigner) =>
  Boolean(signer) && !gatewaySigners.has(signer);

/**
 * Signs the candidates of one image. Gives their `signed` URLs and their `errors`, each list with
 * gaps where the other has a value, and the `error` that best says whether to try again.
 */
export async function signCandidates(urls, sign = signImage) {
  const results = await Promise.allSettled(urls.map(async (url) => sign(url)));
  const signed = results.map((result) =>
    result.status === "fulfilled" ? result.value : undefined,
  );
  const errors = results.map((result) =>
    result.status === "rejected" ? (result.reason ?? new Error("Signing failed.")) : undefined,
  );
  return { signed, errors, error: errors.find((e) => e && isTransient(e)) ?? errors.find(Boolean) };
}
