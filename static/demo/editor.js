// The live editor. Its socket is open only while the editor is in view.

import { realtimeSession } from "/api/bff.js";
import { addTo, byId, clearProblem, pickedDesign, showProblem } from "./page.js";

let session;

function sendDesign() {
  if (session?.state !== "open") return; // onOpen will send whatever is picked by then
  const adjustments = Object.fromEntries(new FormData(byId("adjustments")));
  session.send(JSON.stringify({ ...pickedDesign(), ...adjustments }));
}

export function startEditor() {
  session ??= realtimeSession("/api/realtime-grant", {
    onOpen() {
      addTo("grants", 1);
      clearProblem();
      sendDesign();
    },
    onMessage(data) {
      byId("canvas").src = `data:image/svg+xml,${encodeURIComponent(JSON.parse(data).svg)}`;
    },
    onStateChange(state) {
      byId("socket-state").textContent = state;
    },
    onError: showProblem,
  });
}

export function stopEditor() {
  session?.close();
  session = undefined;
}

byId("adjustments").addEventListener("input", sendDesign);
byId("picker").addEventListener("change", sendDesign);
