// Finds the images that have `data-sign-src` or `data-sign-srcset`, and keeps them signed.

import { whenExpiring } from "./expiry.js";
import { hintAtDroppedCandidate, hintIfUnsigned } from "./hints.js";
import { reloadWhenOnline, whenNear, whenWorthRetrying } from "./image-loading.js";
import {
  isNew,
  markAsChanged,
  signSources,
  sourcesOf,
  wasReverted,
  writeSource,
} from "./image-sources.js";

const WATCHED_ATTRIBUTES = ["data-sign-src", "data-sign-srcset", "src", "srcset"];

const watchedRoots = new WeakSet();
const awaitedTags = new Set();
const brokenImages = new WeakSet(); // signed, but the image server did not deliver
const scheduled = new WeakMap(); // for each image, what cancels its next retry or renewal

/**
 * Also signs the images in a shadow root that is closed, or was attached late to a plain element.
 *
 * @param {Document | ShadowRoot} root
 * @returns {void}
 */
export function signImagesIn(root) {
  if (!watchedRoots.has(root)) {
    watchedRoots.add(root);
    new MutationObserver((changes) => {
      for (const { type, target, attributeName, addedNodes } of changes) {
        const isRequested = attributeName?.startsWith("data-");
        if (isRequested) markAsChanged(target);
        if (type === "attributes") signIfNeeded(target, isRequested);
        else addedNodes.forEach(search);
      }
    }).observe(root, { subtree: true, childList: true, attributeFilter: WATCHED_ATTRIBUTES });
    root.addEventListener("error", noteBroken, true);
  }
  search(root);
}

/** Looks for images under `node`, and in its shadow roots. */
function search(node) {
  for (const element of [node, ...(node.querySelectorAll?.("*") ?? [])]) {
    signIfNeeded(element, true);
    if (element.shadowRoot) signImagesIn(element.shadowRoot);
    else if (element.localName?.includes("-")) searchOnceDefined(element.localName);
  }
}

/** Searches again once a custom element is defined. No observer reports its new shadow root. */
function searchOnceDefined(tag) {
  if (awaitedTags.has(tag) || customElements.get(tag)) return;
  awaitedTags.add(tag);
  customElements.whenDefined(tag).then(
    () => search(document),
    () => {}, // not a custom element's name, such as SVG's font-face
  );
}

function signIfNeeded(element, isRequested) {
  const image =
    element.localName === "source" ? element.parentElement?.querySelector(":scope > img") : element;
  if (image?.localName !== "img") return;
  const sources = sourcesOf(image);
  if (sources.some(isNew) || (isRequested && image.dataset.signError)) whenNear(image, load);
  // At once, so that it is never drawn blank; but a page may swap a broken image for a fallback.
  else if (sources.some(wasReverted) && (isRequested || !brokenImages.has(image))) load(image);
}

function noteBroken({ target }) {
  hintIfUnsigned(target);
  if (target.localName !== "img" || sourcesOf(target).every(isNew)) return;
  reloadWhenOnline(target);
  brokenImages.add(target);
  target.addEventListener("load", () => brokenImages.delete(target), { once: true });
}

/** Signs an image, and shows it if any of its candidates was signed. */
async function load(image, failures = 0) {
  const currentUrls = () => JSON.stringify(sourcesOf(image).map((source) => source.unsigned));
  const [sources, requested] = [sourcesOf(image), currentUrls()];
  const { values, urls, error } = await signSources(sources);
  if (currentUrls() !== requested) return;

  scheduled.get(image)?.abort();
  const { signal } = scheduled.set(image, new AbortController()).get(image);
  const loadWhenNear = (count) => () => whenNear(image, () => load(image, count));
  if (error) whenWorthRetrying(error, failures + 1, loadWhenNear(failures + 1), signal);
  if (error && urls.length === 0) return reportFailure(image, error);

  if (error) hintAtDroppedCandidate(error);
  delete image.dataset.signError;
  sources.forEach((source, index) => writeSource(source, values[index]));
  whenExpiring(urls, loadWhenNear(0), signal);
}

function reportFailure(image, error) {
  image.dataset.signError = error.code ?? "error";
  const init = { detail: error, bubbles: true, cancelable: true, composed: true };
  if (image.dispatchEvent(new CustomEvent("bff:error", init))) console.error(error);
}
