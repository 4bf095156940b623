// The client's error type, and the functions that turn a failed request into one.

/** A refusal by the gateway, or a failure on the way to it. Branch on `code`; show `message`. */
export class GatewayError extends Error {
  name = "GatewayError";

  /**
   * @param {string} code
   * @param {string} message
   * @param {{ status?: number, retryAfter?: number, data?: any, cause?: unknown }} [details]
   */
  constructor(code, message, { status, retryAfter, data = {}, ...errorOptions } = {}) {
    super(message, errorOptions);
    /** @type {string} */
    this.code = code;
    /**
     * The HTTP status, when a whole request was refused.
     * @type {number | undefined}
     */
    this.status = status;
    /**
     * Seconds until it is worth trying again.
     * @type {number | undefined}
     */
    this.retryAfter = retryAfter;
    /**
     * The JSON of the refusal.
     * @type {Record<string, unknown>}
     */
    this.data = data;
  }
}

export function networkError(cause) {
  const message =
    "The gateway did not answer. Check the connection and, if the gateway is on another " +
    "origin, that BFF_ALLOWED_ORIGINS lists this page's.";
  return new GatewayError("network_error", message, { cause });
}

export const isChallenge = (refusal) =>
  refusal?.status === 401 && refusal.code.startsWith("challenge_");

/** Whether the same request may work later. */
export const isTransient = ({ code, status }) =>
  status === 429 || status >= 500 || code === "network_error" || code === "socket_failed";

/** Reads a failed response as a `GatewayError`. */
export async function readRefusal(response) {
  const { status, headers } = response;
  const data = Object(await response.json().catch(() => null)); // a proxy may answer in HTML
  const wait = headers.get("Retry-After");
  return new GatewayError(
    typeof data.code === "string" ? data.code : "http_error",
    typeof data.message === "string" ? data.message : `The server answered with status ${status}.`,
    { status, data, retryAfter: /^\d+$/.test(wait) ? Number(wait) : undefined },
  );
}

/** Reads and checks a successful reply's JSON. A captive portal or a catch-all may have sent it. */
export async function readReply(response, looksRight) {
  const parsed = response.json().catch((cause) => {
    if (cause.name !== "SyntaxError") throw networkError(cause); // cut off, or given up on
  });
  const body = Object(await parsed);
  if (looksRight(body)) return body;
  const message = `The reply from ${response.url} is not the gateway's. Check that address.`;
  throw new GatewayError("invalid_reply", message, { status: response.status });
}
