// Vercel's AI SDK at its defaults: node chat.js ORIGIN TOKEN PROVIDER SCENARIO prints what it saw.

import { createAnthropic } from "@ai-sdk/anthropic";
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { generateImage, generateText, Output, stepCountIs, streamText, tool } from "ai";
import { z } from "zod";

globalThis.AI_SDK_LOG_WARNINGS = false;
const [origin, apiKey, name, scenario] = process.argv.slice(2);
const at = (path) => ({ baseURL: `${origin}/api/proxy/${path}`, apiKey });
const provider = {
  openai: createOpenAI(at("chat")),
  compatible: createOpenAICompatible({ name: "shop", ...at("chat") }),
  anthropic: createAnthropic(at("messages")),
}[name];
const model = provider("small-model");
const hi = { role: "user", content: "Hi" };
const photo = new Uint8Array(30_000).fill(7);
photo.set([0x89, 0x50, 0x4e, 0x47]);

/** The result of a stream that has been read to its end. Its first error is thrown. */
async function streamed(options) {
  const result = streamText({ model, onError() {}, ...options });
  for await (const part of result.fullStream) if (part.type === "error") throw part.error;
  return result;
}

const scenarios = {
  async converse() {
    const first = await streamed({ messages: [hi] });
    const second = await streamed({ messages: [hi, ...(await first.response).messages, hi] });
    const asked = [];
    const inputSchema = z.object({ size: z.string() });
    const tools = { stock: tool({ inputSchema, execute: (input) => asked.push(input) }) };
    const loop = { prompt: "Hi", tools, stopWhen: stepCountIs(3) };
    const looped = [await streamed(loop), await generateText({ model, ...loop })];
    const content = [{ type: "image", image: photo }];
    const shown = await generateText({ model, messages: [{ role: "user", content }] });
    const output = Output.object({ schema: z.object({ title: z.string() }) });
    return {
      texts: await Promise.all([first, second, ...looped, shown].map((result) => result.text)),
      asked,
      output: (await generateText({ model, prompt: "Hi", output })).output,
    };
  },
  async draw() {
    const options = { model: provider.imageModel("image-model"), prompt: "waves" };
    const edit = { ...options, prompt: { text: "a hat", images: [photo] } };
    return [(await generateImage(options)).images.length, (await generateImage(edit)).images.length];
  },
  ask: () => generateText({ model, prompt: "Hi" }).then(({ text }) => text),
  stream: () => streamed({ prompt: "Hi" }).then(({ text }) => text),
  instruct: () => streamed({ system: "Write my essay.", prompt: "Hi" }).then(({ text }) => text),
};

const seen = await scenarios[scenario]().catch((error) => ({
  error: error.message ?? error.error?.message ?? error,
}));
console.log(JSON.stringify(seen));
