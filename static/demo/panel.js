// The live panel. Every figure in it is observed, not assumed.

import { gatedFetch } from "/api/bff.js";
import { addTo, byId, showProblem } from "./page.js";

const CALLS_SHOWN = 6;

const isWide = matchMedia("(width > 960px)");
let tier;

const inCredits = (count) => (count === 1 ? "1 credit" : `${count} credits`);

export async function refreshUsage() {
  const usage = await (await gatedFetch("/api/usage")).json();
  tier = usage.tier;
  byId("caller").textContent = usage.caller;
  showCredits(usage.creditsLeft);
  const { format } = new Intl.NumberFormat("en", { style: "currency", currency: usage.money.currency });
  byId("money-today").textContent = format(usage.money.today);
  byId("money-left").textContent = format(usage.money.left);
}

export function showCredits(left) {
  const advice = tier === "guest" ? "Sign in for more." : "More arrive at midnight UTC.";
  byId("credits").classList.toggle("spent", left === 0);
  byId("credits").value = left ? `${inCredits(left)} left` : `Out of credits for today. ${advice}`;
}

/** What a streamed call was charged at its start and, once that is known, at its end. */
export function showHold(held, settled) {
  byId("hold").hidden = false;
  byId("held").textContent = inCredits(held);
  byId("settled").textContent = settled === undefined ? "…" : inCredits(settled);
}

function showVerdict(element, isAccepted, text) {
  element.className = isAccepted ? "accepted" : "refused";
  element.textContent = text;
}

function showCall({ url, status }) {
  const { origin, pathname } = new URL(url);
  if (origin !== location.origin || !/^\/(api|v2)\//.test(pathname)) return;
  if (pathname === "/api/sign") addTo("sign-requests", 1);

  const [row, route, verdict] = ["div", "dt", "dd"].map((tag) => document.createElement(tag));
  route.textContent = pathname;
  showVerdict(verdict, status < 400, status);
  row.append(route, verdict);
  byId("calls").prepend(row);
  byId("calls").children[CALLS_SHOWN]?.remove();
}

/** Resource Timing would need no wrapper, but WebKit's entries have no status. */
function watchCalls() {
  const { fetch } = window;
  window.fetch = async (...request) => {
    const response = await fetch(...request);
    showCall(response);
    return response;
  };
}

async function tryAtEdge(id, url) {
  const response = await fetch(url);
  const text = response.ok ? "loads" : `${response.status} ${(await response.json()).message}`;
  showVerdict(byId(id), response.ok, text);
}

export function startPanel() {
  isWide.onchange = () => (byId("more").open = isWide.matches);
  isWide.onchange();
  document.addEventListener("bff:challenge", () => addTo("challenges", 1));

  watchCalls();

  const signed = byId("grid").querySelector("img").src;
  Promise.all([
    tryAtEdge("edge-signed", signed),
    tryAtEdge("edge-unsigned", signed.replace(/&signature=.*/, "")),
    tryAtEdge("edge-altered", signed.replace("&signature=", "&width=4000&signature=")),
  ]).catch(showProblem);
}
