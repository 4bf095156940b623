import express from "express";
import { createSignRoute, MAX_BODY_BYTES } from "./sign.js";

const signRoute = createSignRoute(process.env);
const app = express().disable("etag").disable("x-powered-by");

app.post("/api/sign", express.json({ limit: MAX_BODY_BYTES }), async (request, response) => {
  const { status, json } = await signRoute({
    authorization: request.headers.authorization,
    fetchSite: request.headers["sec-fetch-site"],
    body: request.body,
  });
  response.status(status).set("Cache-Control", "no-store").json(json);
});

app.listen(Number(process.env.PORT), "127.0.0.1");
