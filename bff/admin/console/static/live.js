// Fetches the page again every two seconds, and whenever the operator asks for something else.

import { patchPage } from "./patch.js";

const EVERY_MS = 2000;
const TYPING_MS = 200;
const TIMEOUT_MS = 30_000;
const BACKOFF = 10; // wait this many times what a refresh took, so a slow search cannot hog the store

const banners = document.querySelector(".state");
const choices = {}; // the lengths of lists, and the caller whose row is open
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
  timer = setTimeout(refresh, Math.min(TIMEOUT_MS, Math.max(EVERY_MS, BACKOFF * took)));
}

async function fetchPage(request) {
  const query = new URLSearchParams({ again: true, asked: isAsked, ...choices });
  for (const field of document.querySelectorAll("main :is([type=search], input:checked, select)")) {
    query.set(field.name, field.value);
  }
  const giveUp = setTimeout(() => request.abort(), TIMEOUT_MS);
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
  choices[more] = length;
  refresh({ asked: true });
});
addEventListener("click", ({ target, detail: clicks }) => {
  const button = target.closest("[data-expands]");
  const selection = getSelection();
  const isCopyingId = clicks && !selection.isCollapsed && button?.contains(selection.anchorNode);
  if (!button || isCopyingId) return;
  const who = JSON.parse(button.closest("[data-who]").dataset.who);
  choices.opened = choices.opened === who ? "" : who;
  delete choices.calls;
  refresh({ asked: true });
});
document.addEventListener("visibilitychange", () => refresh());
timer = setTimeout(refresh, EVERY_MS);
