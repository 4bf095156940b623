"""`sign-gateway/next`, in Node. tests/slow has it in Next.js itself."""

import json
import re

from rig.machine import ROOT
from tests.browser.tools import CLIENT, run

JWT_SECRET = "a-secret-that-only-these-tests-ever-üse"
OUTCOMES = """
  import { gatewayProxy, gatewayRewrites, serverSigner } from "sign-gateway/next";
  const outcomes = [];
  for (const expression of JSON.parse(process.argv[1])) {
    outcomes.push(await (async () => eval(expression))().catch((e) => `${e.code}: ${e.message}`));
  }
  console.log(JSON.stringify(outcomes));
"""


def outcomes_of(*expressions, **environment):
    """Each expression's value, or its error as text."""
    arguments = ("--input-type=module", "-e", OUTCOMES, json.dumps(expressions))
    environment = {"GATEWAY_URL": "", "JWT_SECRET": "", "BFF_PROXY_SECRET": ""} | environment
    return json.loads(run("node", *arguments, cwd=CLIENT, **environment))


def test_the_rewrites_are_the_routes_that_nginx_makes_public():
    routes = (ROOT / "deploy/nginx/snippets/bff-routes.conf").read_text()
    public = re.findall(r"(?m)^location (?:\S+ )?(/\S+)", routes)
    [rewrites] = outcomes_of("gatewayRewrites()")
    assert {rewrite["source"].removesuffix(":path*") for rewrite in rewrites} == set(public)
    assert all(r["destination"] == "http://127.0.0.1:8000" + r["source"] for r in rewrites)


def test_the_address_is_the_argument_or_else_the_environments():
    arguments = ["", "'https://a.example/gateway/'", "new URL('http://[::1]:9')"]
    assert outcomes_of(
        *(f"gatewayRewrites({argument})[0].destination" for argument in arguments),
        GATEWAY_URL="http://gateway:8000/",
    ) == [
        "http://gateway:8000/api/sign",
        "https://a.example/gateway/api/sign",
        "http://[::1]:9/api/sign",
    ]


def test_a_wrong_address_is_named_but_not_repeated():
    wrong = ["localhost:8000", "/api", "", "http://a?b", "http://me:hunter2@a", {"url": "a"}, None]
    outcomes = outcomes_of(*(f"gatewayRewrites({json.dumps(address)})" for address in wrong))
    [message] = set(outcomes)
    assert "GATEWAY_URL, must be like" in message


def test_the_server_signs_with_a_token_of_its_own(new_site):
    site = new_site.start(JWT_SECRET=JWT_SECRET, JWT_AUDIENCE="shop")
    url = site.mockup("a")

    def signing(**options):
        return f"serverSigner({json.dumps(options)})({json.dumps(url)})"

    signed, no_audience, wrong_secret, no_secret, in_browser = outcomes_of(
        signing(claims={"aud": "shop"}),
        signing(),
        signing(claims={"aud": "shop"}, secret="another"),
        signing(secret=""),
        "globalThis.document = {}, serverSigner()",
        GATEWAY_URL=site.url,
        JWT_SECRET=JWT_SECRET + "\n",
    )
    assert signed.startswith(f"{url}&signature=")
    assert no_audience.startswith("invalid_token: ")
    assert wrong_secret.startswith("invalid_token: ")
    assert "needs JWT_SECRET" in no_secret
    assert "holds a secret" in in_browser


def test_the_server_signer_sends_the_proxy_secret(new_site):
    secret = "a-proxy-secret-that-only-these-tests-ever-use"
    site = new_site.start(JWT_SECRET=JWT_SECRET, BFF_PROXY_SECRET=secret)
    url = json.dumps(site.mockup("a"))
    signed, refused = outcomes_of(
        f"serverSigner()({url})",
        f"serverSigner({{ proxySecret: '' }})({url})",
        GATEWAY_URL=site.url,
        JWT_SECRET=JWT_SECRET,
        BFF_PROXY_SECRET=secret + "\n",
    )
    assert "&signature=" in signed
    assert refused.startswith("forbidden: ")


def test_the_proxy_leaves_every_other_route_to_the_app():
    paths = ["/", "/metrics", "/api/auth/session", "/api/signup", "/api/proxy/%2e%2e/../readyz"]
    calls = [f"gatewayProxy()(new Request('http://shop.example{path}'))" for path in paths]
    assert outcomes_of(*calls) == [None] * len(paths)


def test_the_examples_own_code_for_the_gateway_is_under_15_lines():
    """For signing, generating and the socket. The chat and the upload each add fewer than 5."""
    example = ROOT / "examples/next_shop"

    def lines_in(*files):
        source = "".join(file.read_text("utf-8") for file in files)
        imported = re.findall(r'import \{ (.*) \} from "sign-gateway', source)
        names = [*", ".join(imported).split(", "), "proxyTimeout", r"token\.sub"]
        uses = re.compile(rf"\b({'|'.join(names)})\b|\b(sign|generate|send|upload)\(")
        return len(imported), len(list(filter(uses.search, source.splitlines())))

    features = [example / "app/chat.jsx", example / "app/upload.jsx"]
    files = {*example.glob("*.js"), *example.glob("app/**/*.js*")}
    imports, lines = lines_in(*files.difference(features))
    assert imports == 3
    assert lines < 15
    assert all(lines_in(file)[1] < 5 for file in features)
