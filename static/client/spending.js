// Tells the page when a call may have changed the caller's usage, for `useUsage` to read again.

// An event on the document, since a page may have both /api/bff.js and a bundled copy.
export const USAGE_EVENT = "bff:usage";

export function announceUsage() {
  globalThis.document?.dispatchEvent(new Event(USAGE_EVENT));
}

/** Whether a response is of unknown length, and may go on arriving for a long time. */
export const isStream = ({ headers }) =>
  !headers.has("Content-Length") && !/[/+]json\s*(;|$)/i.test(headers.get("Content-Type"));

/**
 * Passes on the response of a paid call, and announces its end, whether it succeeds or fails.
 *
 * @param {Promise<Response>} call
 */
export async function announcingUsage(call) {
  let isStreaming = false;
  try {
    const response = await call;
    isStreaming =
      Boolean(globalThis.document && response.ok && response.body) && isStream(response);
    return isStreaming ? withEndCallback(response, announceUsage) : response;
  } finally {
    if (!isStreaming) announceUsage();
  }
}

/** A copy of `response` that calls `onEnd` when its body ends. A clone could not be cancelled. */
function withEndCallback(response, onEnd) {
  const { readable, writable } = new TransformStream();
  response.body.pipeTo(writable).then(onEnd, onEnd);
  const copy = new Response(readable, response);
  for (const name of ["url", "redirected", "type"]) {
    Object.defineProperty(copy, name, { value: response[name] });
  }
  return copy;
}
