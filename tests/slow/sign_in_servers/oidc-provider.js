// An OpenID provider with its own development login pages and a fresh key. Argument: port.
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const client = (client_id) => ({
  client_id,
  token_endpoint_auth_method: "none",
  redirect_uris: ["https://shop.example/callback"],
});

new Provider(`http://127.0.0.1:${port}`, {
  clients: [client("shop"), client("other-site")],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  features: {
    resourceIndicators: {
      getResourceServerInfo: () => ({ scope: "shop", accessTokenFormat: "jwt" }),
    },
  },
  extraTokenClaims: () => ({ tier: "pro" }),
}).listen(port, "127.0.0.1");
