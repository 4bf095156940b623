// Decides when an image is signed, and when it tries again. Plain pages and React share this.

import { isTransient } from "./errors.js";
import { isOffline, later } from "./time.js";

const RETRY_PAUSES_MS = [2000, 8000, 30_000];

const waitingImages = new WeakMap();
let nearViewport;

/** Runs `task` once `image` nears the viewport. Gives a function that cancels it. */
export function whenNear(image, task) {
  const margins = { rootMargin: "600px", scrollMargin: "600px" };
  nearViewport ??= new IntersectionObserver((entries) => {
    for (const { isIntersecting, target } of entries) {
      if (!isIntersecting) continue;
      nearViewport.unobserve(target);
      waitingImages.get(target)(target);
    }
  }, margins);
  waitingImages.set(image, task);
  nearViewport.observe(image);
  return () => nearViewport.unobserve(image);
}

/** Schedules a retry after `failures` failures, unless the error is permanent. */
export function whenWorthRetrying(error, failures, task, signal) {
  const isTemporary = isOffline() || isTransient(Object(error));
  const pauseMs = isTemporary && !isOffline() ? RETRY_PAUSES_MS[failures - 1] : undefined;
  const waitMs = error?.retryAfter ? error.retryAfter * 1000 : pauseMs;
  const timer = waitMs && later(retry, waitMs);
  if (isTemporary && !error?.retryAfter) addEventListener("online", retry);
  signal?.addEventListener("abort", stop);

  function stop() {
    clearTimeout(timer);
    removeEventListener("online", retry);
  }

  function retry() {
    stop();
    task();
  }
}

/** Reloads a broken image on reconnecting, which a browser does not do by itself. */
export function reloadWhenOnline(image) {
  if (!isOffline()) return;
  const name = image.hasAttribute("src") ? "src" : "srcset";
  const reload = () => {
    if (image.hasAttribute(name)) image.setAttribute(name, image.getAttribute(name));
  };
  addEventListener("online", reload, { once: true });
}
