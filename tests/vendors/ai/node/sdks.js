// Calls the gateway with the vendors' own packages, and prints what each call came to.
import Anthropic from "@anthropic-ai/sdk";
import { createFalClient } from "@fal-ai/client";
import OpenAI from "openai";

const [origin, token, pennilessToken] = process.argv.slice(2);
const FLUX = "fal-ai/flux/dev";
const ask = { model: "small-model", max_tokens: 50, messages: [{ role: "user", content: "Hi" }] };
const schema = { type: "object", properties: { size: { type: "integer" } } };
const input = { prompt: "waves" };

function clients(apiKey) {
  const requestMiddleware = async (request) => ({
    ...request,
    headers: { ...request.headers, Authorization: `Bearer ${apiKey}` },
  });
  return {
    openai: new OpenAI({ baseURL: `${origin}/api/proxy/chat`, apiKey }),
    anthropic: new Anthropic({ baseURL: `${origin}/api/proxy/messages`, apiKey }),
    fal: createFalClient({
      proxyUrl: { url: `${origin}/api/proxy/art`, when: "always" },
      requestMiddleware,
      retry: { maxRetries: 0 },
    }),
  };
}

// Nothing may leave for a vendor, whatever a client decides.
const realFetch = fetch;
globalThis.fetch = (url, init) =>
  String(url).startsWith(`${origin}/`) ? realFetch(url, init) : Promise.reject(new Error(url));

const { openai, anthropic, fal } = clients(token);
const penniless = clients(pennilessToken);
const failure = (call) =>
  call.then(
    () => "no failure",
    ({ status, message }) => ({ status, message }),
  );

async function openaiTools() {
  const tools = [{ type: "function", function: { name: "f", parameters: schema, strict: true } }];
  const message = await openai.chat.completions.stream({ ...ask, tools }).finalMessage();
  const result = { role: "tool", tool_call_id: message.tool_calls[0].id, content: "ok" };
  const messages = [...ask.messages, message, result];
  return (await openai.chat.completions.parse({ ...ask, tools, messages })).choices[0].message;
}

async function anthropicTools() {
  const tools = [{ name: "f", input_schema: schema }];
  const { role, content } = await anthropic.messages.stream({ ...ask, tools }).finalMessage();
  const result = { type: "tool_result", tool_use_id: content[0].id, content: "ok" };
  const messages = [...ask.messages, { role, content }, { role: "user", content: [result] }];
  return anthropic.messages.create({ ...ask, tools, messages });
}

const respond = { model: ask.model, input: "Hi" };
const texts = [
  (await openai.chat.completions.create(ask)).choices[0].message.content,
  await openai.chat.completions.stream(ask).finalContent(),
  (await openaiTools()).content,
  (await openai.responses.create(respond)).output_text,
  (await openai.responses.stream(respond).finalResponse()).output[0].content[0].text,
  (await anthropic.messages.create(ask)).content[0].text,
  await anthropic.messages.stream(ask).finalText(),
  (await anthropicTools()).content[0].text,
];

const images = [
  (await fal.run(FLUX, { input: { ...input, num_images: 2 } })).data,
  (await fal.subscribe(FLUX, { input })).data,
  (await fal.subscribe(FLUX, { input, mode: "streaming" })).data,
  await (await fal.stream(FLUX, { input })).done(),
].map((result) => result.images.length);
const { request_id: requestId } = await fal.queue.submit(FLUX, { input });
await fal.queue.cancel(FLUX, { requestId });

const refused = await Promise.all([
  failure(openai.chat.completions.create({ ...ask, model: "dear" })),
  failure(anthropic.messages.create({ ...ask, model: "dear" })),
  failure(fal.run("fal-ai/dear", { input })),
]);
const overBudget = await Promise.all([
  failure(penniless.openai.chat.completions.create(ask)),
  failure(penniless.anthropic.messages.create({ ...ask, stream: true })),
  failure(penniless.fal.run(FLUX, { input })),
]);
const webhook = await failure(fal.queue.submit(FLUX, { input, webhookUrl: origin }));
const anothers = await failure(penniless.fal.queue.result(FLUX, { requestId }));

console.log(JSON.stringify({ texts, images, refused, overBudget, webhook, anothers }));
