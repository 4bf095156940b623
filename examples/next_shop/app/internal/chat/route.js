// The chat's route. Only the gateway calls it, once the visitor has passed the gate.

import { createOpenAI } from "@ai-sdk/openai";
import { APICallError, streamText } from "ai";
import { isSameSecret } from "../../../secrets.js";

const SYSTEM = "You help shoppers at Tidewater choose a print. Answer in two sentences at most.";

export async function POST(request) {
  const key = request.headers.get("Authorization")?.replace(/^Bearer /, "");
  const token = request.headers.get("BFF-Token");
  if (!token || !isSameSecret(key, process.env.SHOP_ROUTE_KEY)) {
    return refuse(403, "forbidden", "Call this route through the gateway.");
  }
  const messages = textMessages(await request.json().catch(() => null));
  if (messages.length === 0) return refuse(400, "invalid_request", "Send a message with text.");

  // With the token as its key, the SDK spends from this visitor's own budget.
  const gateway = process.env.GATEWAY_URL ?? "http://127.0.0.1:8000";
  const openai = createOpenAI({ baseURL: `${gateway}/api/proxy/assistant`, apiKey: token });
  const result = streamText({
    model: openai("small-model"),
    system: SYSTEM,
    messages,
    maxRetries: 0, // the SDK would wait and repeat a refusal such as a spent budget
    abortSignal: request.signal,
    onError: ({ error }) => console.error(`The chat failed: ${error.message}`),
  });
  return result.toUIMessageStreamResponse({
    onError: (error) =>
      APICallError.isInstance(error) && error.statusCode === 429
        ? error.message
        : "The assistant is unavailable. Try again later.",
  });
}

/** Keeps only the conversation's text, so a visitor cannot add a system prompt or a file's URL. */
function textMessages(body) {
  const listOf = (value) => (Array.isArray(value) ? value : []);
  return listOf(body?.messages).flatMap((message) => {
    const parts = listOf(message?.parts).filter((part) => part?.type === "text");
    const content = parts.map(({ text }) => (typeof text === "string" ? text : "")).join("");
    const { role } = message ?? {};
    return content && (role === "user" || role === "assistant") ? { role, content } : [];
  });
}

const refuse = (status, code, message) => Response.json({ code, message }, { status });
