// Asks for the page again every two seconds, and whenever the operator asks for something else.

import { patchPage } from "./patch.js";

const EVERY_MS = 2000;
const TYPING_MS = 200;
const PATIENCE_MS = 30_000;
const REST = 10; // times what a refresh took, so that a slow search cannot keep the store busy

const banners = document.querySelector(".state");
const lengths = {};
let latest, timer;
let isAsked = false; // outlasts a refresh that is overtaken or fails

export async function refresh({ asked = false } = {}) {
  clearTimeout(timer);
  latest?.abort();
  if (document.hidden) return;
  isAsked ||= asked;
  const request = (latest = new AbortController());
  const began = performance.now();
  const fresh = await fetchPage(request);
  if (request !== latest) return;

  document.body.dataset.state = fresh?.body.dataset.state ?? "gone";
  if (fresh) {
    // A page that was opened during an outage has no figures to patch.
    const main = fresh.querySelector("main");
    if (main && !document.querySelector("main")) banners.after(main.cloneNode(true));
    if (!main) fresh.getElementById("switch").remove(); // it cannot know of a pause
    patchPage(fresh, isAsked);
    isAsked = false;
  }
  const took = fresh ? performance.now() - began : 0;
  timer = setTimeout(refresh, Math.min(PATIENCE_MS, Math.max(EVERY_MS, REST * took)));
}

async function fetchPage(request) {
  const query = new URLSearchParams({ again: true, ...lengths });
  for (const field of document.querySelectorAll("main :is([type=search], input:checked, select)")) {
    query.set(field.name, field.value);
  }
  const giveUp = setTimeout(() => request.abort(), PATIENCE_MS);
  try {
    const reply = await fetch(`?${query}`, { signal: request.signal });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    return page.body.dataset.state ? page : null;
  } catch {
    return null;
  } finally {
    clearTimeout(giveUp);
  }
}

addEventListener("input", ({ target }) => {
  if (!target.closest("main")) return;
  clearTimeout(timer);
  latest?.abort();
  latest = null;
  isAsked = true;
  timer = setTimeout(refresh, target.type === "search" ? TYPING_MS : 0);
});
addEventListener("click", ({ target }) => {
  const { more, length } = target.closest("[data-more]")?.dataset ?? {};
  if (!more) return;
  lengths[more] = length;
  refresh({ asked: true });
});
document.addEventListener("visibilitychange", () => refresh());
timer = setTimeout(refresh, EVERY_MS);
