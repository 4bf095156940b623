// Console hints for a developer. They appear only on a page that is served from a local address.

const LOCAL_HOST = /^(127(\.\d+){3}|\[::1\]|0\.0\.0\.0|(.+\.)?localhost|.+\.(test|local))$/;
const HINTED = Symbol.for("bff:hinted"); // on the document, which all copies of the client share

const isDevelopment = () => LOCAL_HOST.test(globalThis.location?.hostname ?? "");

/** Explains, once for the page, the first mockup that fails to load because it is not signed. */
export function watchForUnsignedMockups() {
  if (!globalThis.document || !isDevelopment()) return;
  document.addEventListener("error", (event) => hintIfUnsigned(event.target), true);
  for (const image of document.images) {
    if (image.complete && !image.naturalWidth) hintIfUnsigned(image); // it failed before we loaded
  }
}

export function hintIfUnsigned(image) {
  if (image.localName !== "img" || document[HINTED] || !isDevelopment()) return;
  // A browser may try such an image's plain srcset before it has been signed.
  if (image.dataset.signSrc || image.dataset.signSrcset) return;
  const url = image.currentSrc || image.src;
  const isMockup = /[?&]shop=/.test(url) && /[?&](asset(\.[^=&]+)?|design)=/.test(url);
  if (!isMockup || /[?&]signature=/.test(url)) return;
  document[HINTED] = true;
  console.warn(
    `sign-gateway: this mockup did not load, and it has no signature: ${url}\n` +
      "A shop that requires signed URLs refuses it. Put the URL in data-sign-src in place of " +
      "src, or use <SignedImage> in React, or sign it with bffSigner().",
  );
}

/** Says why an image that is shown lacks one of its candidates. */
export function hintAtDroppedCandidate(error) {
  if (!isDevelopment()) return;
  console.info(`sign-gateway: an image is shown without one of its candidates. ${error.message}`);
}
