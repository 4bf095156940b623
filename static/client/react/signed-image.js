import {
  createElement,
  forwardRef,
  useEffect,
  useImperativeHandle,
  useRef,
  useState,
  version,
} from "react";
import { reloadWhenOnline, whenNear } from "../image-loading.js";
import { isCustomSigner } from "../signer.js";
import { useLatest } from "./use-latest.js";
import { useSignedUrls } from "./use-signed-url.js";

/** @import { ForwardRefExoticComponent, ImgHTMLAttributes, RefAttributes } from "react" */
/** @import { GatewayError } from "../index.js" */
/** @import { SigningOptions } from "./use-signed-url.js" */

/**
 * @typedef {object} NextImageProps The props of `next/image` that an `<img>` does not have.
 * @property {boolean} [fill] Covers the nearest positioned ancestor.
 * @property {boolean} [priority] Signs at once, and loads with high priority.
 * @property {boolean} [preload] The same as `priority`.
 * @property {number | string} [quality] Ignored: put the quality in the URL.
 * @property {string} [placeholder] Ignored.
 * @property {string} [blurDataURL] Ignored.
 * @property {boolean} [unoptimized] Ignored.
 */

/** @typedef {{ src: string, width?: number, height?: number }} ImportedImage */

/**
 * @typedef {object} UrlSource
 * @property {string | URL | ImportedImage | null | undefined} src
 *   The unsigned URL. A path, an imported file, or a `data:` or `blob:` URL is shown as it is.
 * @property {readonly number[]} [widths]
 *   Makes a `srcset`. Each replaces `{width}` in `src`, or else sets its `width` parameter.
 */

/**
 * @typedef {SigningOptions &
 *   NextImageProps &
 *   Omit<ImgHTMLAttributes<HTMLImageElement>, "src" | "srcSet"> &
 *   { onSignError?(error: GatewayError): void } &
 *   (UrlSource | { src: (width: number) => string | URL, widths: readonly number[] })
 * } SignedImageProps
 * `onSignError` is called when no candidate could be signed. Default `console.error`.
 */

const LOCAL_URL = /^(\.{0,2}\/(?!\/)|data:|blob:)/i;
const IGNORED_PROPS = ["quality", "placeholder", "blurDataURL", "unoptimized"];
const FILL_STYLE = { position: "absolute", inset: 0, width: "100%", height: "100%" };
const FETCH_PRIORITY = parseInt(version) < 19 ? "fetchpriority" : "fetchPriority";

/**
 * An `<img>` that is signed as it nears the viewport, or at once with `loading="eager"` or
 * `priority`. It is shown if any of its `widths` was signed.
 *
 * @type {ForwardRefExoticComponent<SignedImageProps & RefAttributes<HTMLImageElement>>}
 */
export const SignedImage = forwardRef(function SignedImage(/** @type {any} */ props, ref) {
  const {
    src,
    widths = [],
    signer,
    onSignError = console.error,
    onError,
    ...attributes
  } = withoutNextProps(props);
  const image = useRef(null);
  useImperativeHandle(ref, () => image.current, []);

  const [isNear, setIsNear] = useState(false);
  useEffect(() => whenNear(image.current, () => setIsNear(true)), []);

  const urls = !src ? [] : widths.length ? widths.map((w) => atWidth(src, w)) : [String(src)];
  const isLocal = urls.length > 0 && urls.every((url) => LOCAL_URL.test(url));
  // The gateway signs only full URLs, but the shop's own signer may take paths.
  const isSignable = !isLocal || isCustomSigner(signer ?? undefined);
  const isWanted = isSignable && (isNear || attributes.loading === "eager");
  const outcome = useSignedUrls(isWanted ? urls : [], signer, image);
  const error = outcome.isCurrent && !isLocal ? outcome.error : undefined;

  const report = useLatest(onSignError);
  useEffect(() => {
    if (error) report.current(error);
  }, [error, report]);

  // The last picture stays until the next is signed, as it does when an <img> gets a new src.
  const signed = src ? outcome.signed : undefined;
  const shown = isLocal && !(outcome.isCurrent && signed) ? urls : signed;
  const srcSet = shown?.flatMap((url, index) => (url ? `${url} ${widths[index]}w` : []));
  return createElement("img", {
    ...attributes,
    ref: image,
    srcSet: widths.length && widths.length === shown?.length ? srcSet.join(", ") : undefined,
    src: shown?.filter(Boolean).at(-1),
    "data-sign-error": error && (error.code ?? "error"),
    onError(event) {
      reloadWhenOnline(event.currentTarget);
      onError?.(event);
    },
  });
});

/** Translates the props of `next/image` into those of an `<img>`. */
function withoutNextProps({ fill = false, priority = false, preload = false, ...rest }) {
  /** @type {any} */
  const props = rest;
  for (const name of IGNORED_PROPS) delete props[name];
  const imported = props.src?.default ?? props.src;
  if (typeof imported?.src === "string") {
    const { src, width, height } = imported;
    const hasSize = fill || props.width || props.height;
    Object.assign(props, { src }, !hasSize && { width, height });
  }
  if (fill) props.style = { ...FILL_STYLE, ...props.style };
  if (priority || preload) return { [FETCH_PRIORITY]: "high", ...props, loading: "eager" };
  return props;
}

/** The URL for one width, which replaces `{width}` or else sets the `width` parameter. */
function atWidth(src, width) {
  if (typeof src === "function") return String(src(width));
  const [url] = String(src).split("#");
  const marker = /\{width\}|%7Bwidth%7D/gi;
  if (url.match(marker)) return url.replace(marker, width);
  if (/^(data|blob):/i.test(url)) return String(src); // a query would break these
  const parameter = /([?&]width=)[^&]*/;
  if (parameter.test(url)) return url.replace(parameter, (_, name) => name + width);
  return `${url}${url.includes("?") ? "&" : "?"}width=${width}`;
}
