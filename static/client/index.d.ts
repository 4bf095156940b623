/** A refusal by the gateway, or a failure on the way to it. Branch on `code`; show `message`. */
export class GatewayError extends Error {
  private constructor();
  readonly code: string;
  /** The HTTP status, when a whole request was refused. */
  readonly status?: number;
  /** Seconds until it is worth trying again. */
  readonly retryAfter?: number;
  /** The JSON of the refusal. */
  readonly data: Record<string, unknown>;
}

export interface GateOptions {
  /** Extra headers, such as a bearer token. A function is called before every request. */
  headers?: HeadersInit | (() => HeadersInit | Promise<HeadersInit>);
  /** The longest `Retry-After` to wait out, in seconds. Default 5. */
  maxRetryAfter?: number;
  /** Seconds that each step of a challenge may take, unless it asks for a click. Default 30. */
  challengeTimeout?: number;
  /**
   * The address that the gateway's `/api/` is under. Default: where this module was served from
   * or, for a bundled copy, the page's origin. A server must give it.
   */
  gateway?: string | URL;
}

export interface GatedFetchOptions extends GateOptions, Omit<RequestInit, "headers" | "body"> {
  /** A value to send as JSON, by POST unless `method` says otherwise. */
  json?: unknown;
  /** Not a stream, since a challenged request is sent again. */
  body?: XMLHttpRequestBodyInit | null;
  /**
   * Send an `Idempotency-Key`, and ask again with it if the reply is lost. On by default for the
   * gateway's `/api/generate`, and in `gatewayFetch` for `/api/proxy/`. Set it only for those, or
   * for a route that has `protect(once=True)`.
   */
  once?: boolean;
}

/**
 * `fetch` for a gated route, with credentials. It passes a challenge and waits out a short
 * `Retry-After`, the latter once, and never for `/api/generate`.
 *
 * Resolves with a 2xx response. Rejects with a `GatewayError`, or with the reason of `signal`.
 */
export function gatedFetch(url: string | URL, options?: GatedFetchOptions): Promise<Response>;

export interface GatewayFetchInit
  extends RequestInit,
    Pick<GatedFetchOptions, "gateway" | "challengeTimeout" | "once"> {}

/**
 * A drop-in `fetch` for a vendor's SDK. It passes a challenge, collects a paid reply that was lost,
 * and resolves with every response, refusals too. A stream is left streaming.
 */
export function gatewayFetch(input: RequestInfo | URL, init?: GatewayFetchInit): Promise<Response>;

export type Signer = (url: string | URL) => Promise<string>;

export interface SignerOptions extends GateOptions {
  /** How many signed URLs to remember. Default 2000. */
  cacheSize?: number;
}

/**
 * A function that signs URLs through `url`, by default the gateway's `/api/sign`. Calls made
 * together share a request, and a refused URL rejects only its own promise.
 */
export function bffSigner(url?: string | URL, options?: SignerOptions): Signer;

/** Sign the page's images, React's too, with `signer`, in place of a default `bffSigner()`. */
export function signImagesWith(signer: (url: string) => Promise<string>): void;

/** Also sign the images in a shadow root that is closed, or was attached late to a plain element. */
export function signImagesIn(root: Document | ShadowRoot): void;

export type RealtimeState = "connecting" | "open" | "reconnecting" | "closed";

export interface RealtimeOptions extends GateOptions {
  onMessage?(data: string | Blob): void;
  /** Called for each new socket, renewals included: send whatever a fresh socket has to know. */
  onOpen?(): void;
  onStateChange?(state: RealtimeState): void;
  /** Called for each failed attempt. The session tries again unless its state is now "closed". */
  onError?(error: Error): void;
}

export interface RealtimeSession {
  readonly state: RealtimeState;
  /** While no socket is open, the latest 100 messages wait for one. Throws once closed. */
  send(message: Parameters<WebSocket["send"]>[0]): void;
  close(): void;
}

/** Keep a socket open on grants from `url`, by default the gateway's `/api/realtime-grant`. */
export function realtimeSession(url?: string | URL, options?: RealtimeOptions): RealtimeSession;

export interface WidgetOptions extends GateOptions {
  /** Default `https://cdn.neuroon.ai/widget.js`. */
  scriptUrl?: string | URL;
  /** More attributes for the script element, such as `nonce` or the widget's own `data-*`. */
  attributes?: Record<string, string>;
}

/**
 * Add Neuroon's script, once per page, with a token from `url`, by default the gateway's
 * `/internal/neuroon-token`.
 */
export function loadNeuroonWidget(
  url?: string | URL,
  options?: WidgetOptions,
): Promise<HTMLScriptElement>;

/** Upload a file to the shop's bucket. */
export function uploadFile(
  file: Blob,
  options?: GateOptions & {
    signal?: AbortSignal;
    onProgress?(progress: { loaded: number; total: number; fraction: number }): void;
  },
): Promise<{ key: string; publicUrl: string }>;

declare global {
  interface DocumentEventMap {
    /** This tab has solved a challenge, and the gateway has accepted it. */
    "bff:challenge": Event;
  }
  interface GlobalEventHandlersEventMap {
    /** Bubbles from an `<img data-sign-src>` that was not signed. Cancel it to mute the console. */
    "bff:error": CustomEvent<GatewayError>;
  }
}
