// Built from the source in static/client by `make client`. Do not edit.
/** A refusal by the gateway, or a failure on the way to it. Branch on `code`; show `message`. */
export class GatewayError extends Error {
    constructor(code: string, message: string, { status, retryAfter, data, ...errorOptions }?: {
        status?: number;
        retryAfter?: number;
        data?: any;
        cause?: unknown;
    });
    code: string;
    /**
     * The HTTP status, when a whole request was refused.
     */
    status: number | undefined;
    /**
     * Seconds until it is worth trying again.
     */
    retryAfter: number | undefined;
    /**
     * The JSON of the refusal.
     */
    data: Record<string, unknown>;
}

// The events that the client dispatches. JSDoc cannot declare globals, so they are written here.



declare global {
  interface DocumentEventMap {
    /** This tab has solved a challenge, and the gateway has accepted it. */
    "bff:challenge": Event;
    /** A call has ended that may have changed what `/api/usage` reports. */
    "bff:usage": Event;
  }
  interface GlobalEventHandlersEventMap {
    /** Bubbles from an `<img data-sign-src>` that was not signed. Cancel it to mute the console. */
    "bff:error": CustomEvent<GatewayError>;
  }
}

/**
 * `fetch` for a gated route, with credentials. It passes a challenge and waits out a short
 * `Retry-After`, the latter once, and never for `/api/generate`.
 *
 * Resolves with a 2xx response. Rejects with a `GatewayError`, or with the reason of `signal`.
 */
export function gatedFetch(url: string | URL, options?: GatedFetchOptions): Promise<Response>;
/**
 * The options that every call to the gateway takes.
 */
export type GateOptions = {
    /**
     * Extra headers, such as a bearer token. A function is called before every request.
     */
    headers?: HeadersInit | (() => HeadersInit | Promise<HeadersInit>);
    /**
     * The longest `Retry-After` to wait out, in seconds. Default 5.
     */
    maxRetryAfter?: number;
    /**
     * Seconds that each step of a challenge may take, unless it asks for a click. Default 30.
     */
    challengeTimeout?: number;
    /**
     * The address that the gateway's `/api/` is under. Default:
     * where this module was served from or, for a bundled copy, the page's origin. A server must
     * give it.
     */
    gateway?: string | URL;
};
type BodyOptions = {
    /**
     * A value to send as JSON, by POST unless `method` says otherwise.
     */
    json?: unknown;
    /**
     * Not a stream, since a challenged request is sent again.
     */
    body?: XMLHttpRequestBodyInit | null;
    /**
     * Send an `Idempotency-Key`, and ask again with it if the reply is lost.
     * On by default for the gateway's `/api/generate`, and in `gatewayFetch` for `/api/proxy/`. Set
     * it only for those, or for a route that has `protect(once=True)`.
     */
    once?: boolean;
};
export type GatedFetchOptions = GateOptions & BodyOptions & Omit<RequestInit, "headers" | "body">;

/**
 * The full address of an API that the gateway proxies, to give a vendor's SDK as its base URL.
 *
 * It is safe at the top of a module that a server also renders. There, without `gateway`, it gives
 * a placeholder, which `gatewayFetch` refuses with `no_gateway`.
 *
 * @param {string} name The API's name in `BFF_APIS`. A path may follow it, as in `"claude/v1"`.
 */
export function proxyUrl(name: string, { gateway }?: Pick<GateOptions, "gateway">): string;

/**
 * A drop-in `fetch` for a vendor's SDK. It passes a challenge, collects a paid reply that was lost,
 * and resolves with every response, refusals too. A stream is left streaming.
 */
export function gatewayFetch(input: RequestInfo | URL, init?: GatewayFetchInit): Promise<Response>;
export type GatewayFetchInit = RequestInit & Pick<GatedFetchOptions, "gateway" | "challengeTimeout" | "once">;

/**
 * Adds Neuroon's script, once per page, with a token from `url`, by default the gateway's
 * `/internal/neuroon-token`.
 */
export function loadNeuroonWidget(url?: string | URL, options?: WidgetOptions): Promise<HTMLScriptElement>;
type ScriptOptions = {
    /**
     * Default `https://cdn.neuroon.ai/widget.js`.
     */
    scriptUrl?: string | URL;
    /**
     * More attributes for the script element, such as `nonce` or the widget's own `data-*`.
     */
    attributes?: Record<string, string>;
};
export type WidgetOptions = GateOptions & ScriptOptions;

/**
 * Keeps a socket open on grants from `url`, by default the gateway's `/api/realtime-grant`.
 */
export function realtimeSession(url?: string | URL, options?: RealtimeOptions): Readonly<RealtimeSession>;
export type RealtimeState = "connecting" | "open" | "reconnecting" | "closed";
/**
 * `onOpen` is called for each new socket, renewals included: send whatever a fresh socket has to
 * know. `onError` is called for each failed attempt, and the session tries again unless its state
 * is now "closed".
 */
export type RealtimeOptions = {
    onMessage?(data: string | Blob): void;
    onOpen?(): void;
    onStateChange?(state: RealtimeState): void;
    onError?(error: Error): void;
} & GateOptions;
export type RealtimeSession = {
    state: RealtimeState;
    /**
     *   While no socket is open, the latest 100 messages wait for one. Throws once closed.
     */
    send: (message: Parameters<WebSocket["send"]>[0]) => void;
    close: () => void;
};

/**
 * Uploads a file to the shop's bucket, passing a challenge if there is one.
 *
 * Rejects with the gateway's refusal, with `upload_failed` if the bucket did not take the file, or
 * with the reason of `signal`.
 */
export function uploadFile(file: Blob, { url, onProgress, ...options }?: UploadOptions): Promise<UploadedFile>;
export type UploadProgress = {
    /**
     * The bytes sent so far.
     */
    loaded: number;
    /**
     * The file's size in bytes.
     */
    total: number;
    /**
     * From 0 to 1.
     */
    fraction: number;
};
type TransferOptions = {
    /**
     * Called as the file is sent.
     */
    onProgress?: (progress: UploadProgress) => void;
    /**
     * Cancels the upload. A grant that was given stays counted.
     */
    signal?: AbortSignal;
    /**
     * Default: the gateway's `/api/upload-grant`.
     */
    url?: string | URL;
};
export type UploadOptions = GateOptions & TransferOptions;
export type UploadedFile = {
    /**
     * The object's key in the bucket, which the gateway chose.
     */
    key: string;
    /**
     * Where the file can be read.
     */
    publicUrl: string;
};

/**
 * Makes a function that signs URLs through `url`, by default the gateway's `/api/sign`. Calls made
 * together share a request, and a refused URL rejects only its own promise. A signature that is
 * about to expire is not reused.
 */
export function bffSigner(url?: string | URL, { cacheSize, ...options }?: SignerOptions): Signer;
/**
 * Signs the page's images, React's too, with `signer`, in place of a default `bffSigner()`.
 */
export function signImagesWith(signer: (url: string) => Promise<string>): void;
export type Signer = (url: string | URL) => Promise<string>;
/**
 * `cacheSize` is how many signed URLs to remember. Default 2000.
 */
export type SignerOptions = GateOptions & {
    cacheSize?: number;
};

/**
 * Also signs the images in a shadow root that is closed, or was attached late to a plain element.
 */
export function signImagesIn(root: Document | ShadowRoot): void;

export {};
