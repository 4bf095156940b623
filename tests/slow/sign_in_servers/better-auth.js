// Better Auth at its production defaults, with its users in memory. Arguments: port, public URL.
import { createServer } from "node:http";
import { betterAuth } from "better-auth";
import { memoryAdapter } from "better-auth/adapters/memory";
import { toNodeHandler } from "better-auth/node";
import { anonymous, jwt } from "better-auth/plugins";

const [port, baseURL] = process.argv.slice(2);
const tables = { user: [], session: [], account: [], verification: [], jwks: [] };
const handler = toNodeHandler(
  betterAuth({
    baseURL,
    database: memoryAdapter(tables),
    // The real hash is slow on purpose, and the tests sign up many shoppers.
    emailAndPassword: {
      enabled: true,
      password: { hash: async (text) => text, verify: async (it) => it.hash === it.password },
    },
    plugins: [anonymous(), jwt()],
    telemetry: { enabled: false },
  }),
);

const TWO_DAYS = 2 * 24 * 3600 * 1000;

createServer((request, response) => {
  if (request.url !== "/age-sessions") return handler(request, response);
  for (const session of tables.session) session.expiresAt = new Date(session.expiresAt - TWO_DAYS);
  response.end();
}).listen(Number(port), "127.0.0.1");
