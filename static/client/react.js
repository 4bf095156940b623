"use client";

// The entry point of `sign-gateway/react`.

import { watchForUnsignedMockups } from "./hints.js";

export { SignedImage } from "./react/signed-image.js";
export { useGenerate } from "./react/use-generate.js";
export { useRealtime } from "./react/use-realtime.js";
export { useSignedUrl } from "./react/use-signed-url.js";
export { useUpload } from "./react/use-upload.js";
export { useUsage } from "./react/use-usage.js";

/** @typedef {import("./react/signed-image.js").SignedImageProps} SignedImageProps */
/** @typedef {import("./react/use-generate.js").GenerateOptions} GenerateOptions */
/** @typedef {import("./react/use-realtime.js").UseRealtimeOptions} UseRealtimeOptions */
/** @typedef {import("./react/use-signed-url.js").SigningOptions} SigningOptions */
/** @typedef {import("./react/use-upload.js").Upload} Upload */
/** @typedef {import("./react/use-upload.js").UseUploadOptions} UseUploadOptions */
/** @typedef {import("./react/use-usage.js").Usage} Usage */
/**
 * @template Data
 * @typedef {import("./react/use-generate.js").Generation<Data>} Generation
 */

watchForUnsignedMockups();
