// Gets one token from Cloudflare's Turnstile widget.

import { absolute } from "./address.js";
import { challengeBox } from "./challenge-box.js";
import { GatewayError } from "./errors.js";
import { addScript } from "./script.js";

const CLICK_TIMEOUT_MS = 120_000;
const RETRIED_BY_THE_WIDGET = /^(10[2346]|300|600|11060|11062|200500)/;

export const challengeTimedOut = () =>
  new GatewayError(
    "challenge_timeout",
    "The human check did not finish. If a content blocker is on, allow this site, then try again.",
  );

const challengeFailed = (reason) =>
  new GatewayError("challenge_failed", `The human check failed (${reason}). Try again.`);

/** Shows the widget that the gateway's refusal describes, and resolves with its token. */
export async function solve({ siteKey, action, scriptUrl }, timeoutMs) {
  let timer, succeed, fail, lastError, turnstile, widget;
  const outcome = new Promise((resolve, reject) => ([succeed, fail] = [resolve, reject]));
  const expire = () => fail(lastError ? challengeFailed(lastError) : challengeTimedOut());
  const box = challengeBox(render);

  function setDeadline(ms) {
    clearTimeout(timer);
    timer = setTimeout(expire, ms);
  }

  function render(element) {
    if (widget) turnstile.remove(widget);
    widget = turnstile.render(element, {
      sitekey: siteKey,
      action,
      appearance: "interaction-only",
      callback: succeed,
      "error-callback": (code) => {
        lastError = code;
        if (!RETRIED_BY_THE_WIDGET.test(code)) fail(challengeFailed(code));
        return true; // tells Turnstile that the error is handled
      },
      "unsupported-callback": () => fail(challengeFailed("this browser is not supported")),
      "timeout-callback": expire,
      "before-interactive-callback": () => {
        if (!box.wantsClick) setDeadline(CLICK_TIMEOUT_MS);
        box.wantClick();
      },
    });
  }

  try {
    setDeadline(timeoutMs);
    turnstile = await Promise.race([loadTurnstile(scriptUrl), outcome]);
    box.open();
    return await outcome;
  } finally {
    clearTimeout(timer);
    if (widget) turnstile.remove(widget);
    box.close();
  }
}

let turnstileLoads = 0;

async function loadTurnstile(scriptUrl) {
  if (globalThis.turnstile?.render) return globalThis.turnstile;
  // A new name makes a new address, so a fresh try does not queue behind one that hangs.
  const onload = `bffTurnstileLoaded${++turnstileLoads}`;
  const src = absolute(scriptUrl);
  src.searchParams.set("render", "explicit");
  src.searchParams.set("onload", onload);
  const announced = new Promise((resolve) => (globalThis[onload] = resolve));
  await addScript({ src }, "challenge_blocked", "The human check");
  if (!globalThis.turnstile?.render) await announced;
  return globalThis.turnstile;
}
