// The entry point of `sign-gateway`, and of /api/bff.js.

import { watchForUnsignedMockups } from "./hints.js";
import { signImagesIn } from "./images.js";

export { proxyUrl } from "./address.js";
export { GatewayError } from "./errors.js";
export { gatedFetch } from "./gated-fetch.js";
export { gatewayFetch } from "./gateway-fetch.js";
export { loadNeuroonWidget } from "./neuroon.js";
export { realtimeSession } from "./realtime.js";
export { bffSigner, signImagesWith } from "./signer.js";
export { uploadFile } from "./upload.js";
export { signImagesIn };

/** @typedef {import("./gated-fetch.js").GateOptions} GateOptions */
/** @typedef {import("./gated-fetch.js").GatedFetchOptions} GatedFetchOptions */
/** @typedef {import("./gateway-fetch.js").GatewayFetchInit} GatewayFetchInit */
/** @typedef {import("./neuroon.js").WidgetOptions} WidgetOptions */
/** @typedef {import("./realtime.js").RealtimeOptions} RealtimeOptions */
/** @typedef {import("./realtime.js").RealtimeSession} RealtimeSession */
/** @typedef {import("./realtime.js").RealtimeState} RealtimeState */
/** @typedef {import("./signer.js").Signer} Signer */
/** @typedef {import("./signer.js").SignerOptions} SignerOptions */
/** @typedef {import("./upload.js").UploadOptions} UploadOptions */
/** @typedef {import("./upload.js").UploadProgress} UploadProgress */
/** @typedef {import("./upload.js").UploadedFile} UploadedFile */

// The module is also imported by servers that render pages, and by workers.
if (typeof IntersectionObserver !== "undefined") signImagesIn(document);
watchForUnsignedMockups();
