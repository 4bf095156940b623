import { signImagesIn } from "./images.js";

export { GatewayError } from "./errors.js";
export { gatedFetch } from "./gated-fetch.js";
export { gatewayFetch } from "./gateway-fetch.js";
export { loadNeuroonWidget } from "./neuroon.js";
export { realtimeSession } from "./realtime.js";
export { bffSigner, signImagesWith } from "./signer.js";
export { uploadFile } from "./upload.js";
export { signImagesIn };

// The module is also imported by servers that render pages, and by workers.
if (typeof IntersectionObserver !== "undefined") signImagesIn(document);
