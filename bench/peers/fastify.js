import Fastify from "fastify";
import { createSignRoute, MAX_BODY_BYTES } from "./sign.js";

const signRoute = createSignRoute(process.env);
const app = Fastify({ bodyLimit: MAX_BODY_BYTES });

app.post("/api/sign", async (request, reply) => {
  const { status, json } = await signRoute({
    authorization: request.headers.authorization,
    fetchSite: request.headers["sec-fetch-site"],
    body: request.body,
  });
  reply.code(status).header("Cache-Control", "no-store");
  return json;
});

await app.listen({ port: Number(process.env.PORT), host: "127.0.0.1" });
