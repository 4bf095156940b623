import { createSignRoute } from "../../../sign.js";

let signRoute; // made on first use, since `next build` imports this file without the secrets

export async function POST(request) {
  signRoute ??= createSignRoute(process.env);
  const { status, json } = await signRoute({
    authorization: request.headers.get("authorization"),
    fetchSite: request.headers.get("sec-fetch-site"),
    body: await request.json().catch(() => null),
  });
  return Response.json(json, { status, headers: { "Cache-Control": "no-store" } });
}
