"use client";

import { useChat } from "@ai-sdk/react";
import { DefaultChatTransport } from "ai";
import { gatewayFetch, proxyUrl } from "sign-gateway";

// The gateway passes this on to app/internal/chat/route.js, as apis.toml says.
const transport = new DefaultChatTransport({ api: proxyUrl("shop/chat"), fetch: gatewayFetch });

export function Chat() {
  const { messages, sendMessage, status, stop, error } = useChat({ transport });
  const isBusy = status === "submitted" || status === "streaming";

  function submit(event) {
    event.preventDefault();
    if (isBusy) return stop();
    sendMessage({ text: event.target.elements.question.value });
    event.target.reset();
  }

  return (
    <form onSubmit={submit}>
      <label htmlFor="question">Ask for advice</label>
      <div role="log" aria-label="Conversation">
        {messages.map(({ id, role, parts }) => (
          <p key={id} data-role={role}>
            {parts.map((part) => (part.type === "text" ? part.text : "")).join("")}
          </p>
        ))}
      </div>
      <input id="question" maxLength={500} required placeholder="what suits a mug?" />
      <button formNoValidate={isBusy}>{isBusy ? "Stop" : "Send"}</button>
      <p role="alert">{error && messageOf(error)}</p>
    </form>
  );
}

/** The SDK gives the whole body of a refusal as the error's message. */
function messageOf(error) {
  try {
    return JSON.parse(error.message).message;
  } catch {
    return error.message;
  }
}
