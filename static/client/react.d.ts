// Built from the source in static/client by `make client`. Do not edit.
import { ForwardRefExoticComponent, ImgHTMLAttributes, RefAttributes } from 'react';
import { GatewayError, GateOptions, RealtimeOptions, RealtimeSession, RealtimeState, UploadedFile, UploadOptions } from './index.js';

/**
 * Signs a URL, and again before its signature expires. The result's `url` is undefined on a
 * server, while first signing, and for no input.
 */
export function useSignedUrl(url: string | URL | null | undefined, { signer }?: SigningOptions): {
    url: string | undefined;
    error: GatewayError | undefined;
};
export type SigningOptions = {
    /**
     * Default: the page's shared signer, which `signImagesWith` replaces.
     */
    signer?: (url: string) => Promise<string>;
};

/**
 * An `<img>` that is signed as it nears the viewport, or at once with `loading="eager"` or
 * `priority`. It is shown if any of its `widths` was signed.
 */
export const SignedImage: ForwardRefExoticComponent<SignedImageProps & RefAttributes<HTMLImageElement>>;
/**
 * The props of `next/image` that an `<img>` does not have.
 */
type NextImageProps = {
    /**
     * Covers the nearest positioned ancestor.
     */
    fill?: boolean;
    /**
     * Signs at once, and loads with high priority.
     */
    priority?: boolean;
    /**
     * The same as `priority`.
     */
    preload?: boolean;
    /**
     * Ignored: put the quality in the URL.
     */
    quality?: number | string;
    /**
     * Ignored.
     */
    placeholder?: string;
    /**
     * Ignored.
     */
    blurDataURL?: string;
    /**
     * Ignored.
     */
    unoptimized?: boolean;
};
type ImportedImage = {
    src: string;
    width?: number;
    height?: number;
};
type UrlSource = {
    /**
     *   The unsigned URL. A path, an imported file, or a `data:` or `blob:` URL is shown as it is.
     */
    src: string | URL | ImportedImage | null | undefined;
    /**
     * Makes a `srcset`. Each replaces `{width}` in `src`, or else sets its `width` parameter.
     */
    widths?: readonly number[];
};
/**
 * `onSignError` is called when no candidate could be signed. Default `console.error`.
 */
export type SignedImageProps = SigningOptions & NextImageProps & Omit<ImgHTMLAttributes<HTMLImageElement>, "src" | "srcSet"> & {
    onSignError?(error: GatewayError): void;
} & (UrlSource | {
    src: (width: number) => string | URL;
    widths: readonly number[];
});

/**
 * Calls the gateway's generate route, and holds the state of the latest call.
 *
 * Unmounting aborts nothing: the call is paid for, and its promise still delivers the result.
 */
export function useGenerate<Data = {
    images: {
        url: string;
    }[];
}>(options?: GenerateOptions): Generation<Data>;
/**
 * `url` defaults to the gateway's `/api/generate`. Set `once` for a route of your own that has
 * `protect(once=True)`.
 */
export type GenerateOptions = GateOptions & {
    url?: string | URL;
    once?: boolean;
};
export type Generation<Data> = {
    /**
     * Resolves with the reply, or with
     * undefined after a failure, which is put in `error`. A repeat of the pending call shares it.
     */
    generate: (body: object) => Promise<Data | undefined>;
    /**
     * The latest reply. It stays while the next call is pending.
     */
    data: Data | undefined;
    error: GatewayError | undefined;
    isPending: boolean;
    /**
     *   Stops waiting, and forgets the outcome. A call that has reached the API stays charged.
     */
    reset: () => void;
};

/**
 * Keeps a realtime socket open for as long as the component is mounted.
 */
export function useRealtime(options?: UseRealtimeOptions): Realtime;
/**
 * `url` defaults to the gateway's `/api/realtime-grant`. While `enabled` is false, there is no
 * socket. `onOpen` is called for each new socket, renewals included.
 */
export type UseRealtimeOptions = Omit<RealtimeOptions, "onOpen"> & {
    url?: string | URL;
    enabled?: boolean;
    onOpen?(send: RealtimeSession["send"]): void;
};
type Realtime = {
    state: RealtimeState;
    /**
     *   Keeps its identity. A message waits for the socket, and is dropped once that is "closed".
     */
    send: RealtimeSession["send"];
    /**
     *   Kept only if there is no `onMessage`, since each one renders the component.
     */
    lastMessage: string | Blob | undefined;
    error: GatewayError | undefined;
};

/**
 * Uploads one file at a time to the shop's bucket, and holds its progress and outcome.
 *
 * Unmounting cancels nothing: the promise still delivers the result.
 */
export function useUpload(options?: UseUploadOptions): Upload;
export type UseUploadOptions = Omit<UploadOptions, "signal">;
export type Upload = {
    /**
     *   Starts an upload, and cancels any other. Resolves with undefined if it is cancelled, or after a
     *   failure, which is put in `error`. It ignores a missing file, as from a dismissed file picker.
     */
    upload: (file: Blob | null | undefined) => Promise<UploadedFile | undefined>;
    /**
     * The last uploaded file. It stays until the next.
     */
    data: UploadedFile | undefined;
    error: GatewayError | undefined;
    isPending: boolean;
    /**
     * From 0 to 1.
     */
    progress: number;
    /**
     * Stops the pending upload, and keeps `data`.
     */
    cancel: () => void;
    /**
     * Stops the pending upload, and forgets `data` and `error`.
     */
    reset: () => void;
};

/**
 * Reads the caller's usage: on mounting, on `refresh()`, and when an upload is granted or a paid
 * call through `useGenerate`, `gatedFetch` or `gatewayFetch` ends.
 */
export function useUsage(options?: GateOptions): {
    usage: Usage | undefined;
    error: GatewayError | undefined;
    refresh(): void;
};
type UsageToday = {
    sign: number;
    grant: number;
    generate: number;
    credits: number;
    /**
     * Present when the shop takes uploads, like `uploadMb`.
     */
    upload?: number;
    uploadMb?: number;
};
/**
 * The reply of `GET /api/usage`.
 */
export type Usage = {
    caller: string;
    tier: string;
    today: UsageToday;
    creditsLeft: number;
    /**
     * Present when the shop takes uploads.
     */
    uploadMbLeft?: number;
    /**
     * Present when the shop counts in money. The amounts are exact decimals, such as `"0.0151"`.
     */
    money?: {
        currency: string;
        today: string;
        left: string;
    };
};

export {};
