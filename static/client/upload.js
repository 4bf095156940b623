// Uploads a file straight to the shop's bucket, with a grant from the gateway.

import { GatewayError, readReply } from "./errors.js";
import { callRoute } from "./gated-fetch.js";
import { announceUsage } from "./spending.js";

/** @import { GateOptions } from "./gated-fetch.js" */

/**
 * @typedef {object} UploadProgress
 * @property {number} loaded The bytes sent so far.
 * @property {number} total The file's size in bytes.
 * @property {number} fraction From 0 to 1.
 */

/**
 * @typedef {object} TransferOptions
 * @property {(progress: UploadProgress) => void} [onProgress] Called as the file is sent.
 * @property {AbortSignal} [signal] Cancels the upload. A grant that was given stays counted.
 * @property {string | URL} [url] Default: the gateway's `/api/upload-grant`.
 */

/** @typedef {GateOptions & TransferOptions} UploadOptions */

/**
 * @typedef {object} UploadedFile
 * @property {string} key The object's key in the bucket, which the gateway chose.
 * @property {string} publicUrl Where the file can be read.
 */

/**
 * Uploads a file to the shop's bucket, passing a challenge if there is one.
 *
 * Rejects with the gateway's refusal, with `upload_failed` if the bucket did not take the file, or
 * with the reason of `signal`.
 *
 * @param {Blob} file
 * @param {UploadOptions} [options]
 * @returns {Promise<UploadedFile>}
 */
export async function uploadFile(file, { url, onProgress, ...options } = {}) {
  if (!(file instanceof Blob)) {
    throw new TypeError("uploadFile needs a File or a Blob, such as input.files[0].");
  }
  const json = { contentType: file.type, size: file.size };
  const response = await callRoute("/api/upload-grant", url, { ...options, json });
  const grant = await readReply(response, (body) => typeof body.url === "string" && body.key);
  announceUsage();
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
