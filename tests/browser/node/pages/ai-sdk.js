export { createOpenAI } from "@ai-sdk/openai";
export { streamText } from "ai";
