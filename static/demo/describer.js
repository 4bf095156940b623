// "Describe this design": a streamed chat, whose cost is held first and settled at its end.

import { gatedFetch } from "/api/bff.js";
import { byId, clearProblem, showProblem } from "./page.js";
import { refreshUsage, showHold } from "./panel.js";

const [button, description] = [byId("describe"), byId("description")];

function ask() {
  const title = byId("artworks").querySelector(":checked + img").alt;
  const color = byId("picker").querySelector("[name=color]:checked").ariaLabel.toLowerCase();
  const messages = [{ role: "user", content: `“${title}” on ${color}` }];
  return gatedFetch("/api/proxy/chat/chat/completions", {
    headers: { "BFF-Receipt": "1" }, // the stream then says what it was charged
    json: { model: "small-model", stream: true, messages },
  });
}

async function* linesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop();
    yield* lines;
  }
}

async function follow(response) {
  const held = Number(response.headers.get("BFF-Held"));
  let settled;
  showHold(held);
  description.className = "written";
  description.replaceChildren();
  try {
    for await (const line of linesOf(response)) {
      const [, charged, data] = /^: charged (\d+)$|^data: (\{.*)/s.exec(line) ?? [];
      if (charged) settled = Number(charged);
      if (data) description.append(JSON.parse(data).choices?.[0]?.delta.content ?? "");
    }
  } finally {
    showHold(held, settled ?? held);
  }
  if (settled === undefined) throw new Error("The description broke off, so its hold stands.");
}

async function describe() {
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true"; // `disabled` would take the keyboard's focus away
  description.ariaBusy = "true"; // a screen reader waits for the whole text
  clearProblem();
  await ask().then(follow).catch(showProblem);
  await refreshUsage().catch(showProblem);
  description.ariaBusy = null;
  button.ariaDisabled = null;
}

export function startDescriber() {
  button.addEventListener("click", describe);
  button.disabled = false;
}
