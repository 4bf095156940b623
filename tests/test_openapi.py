"""The OpenAPI document says what the gateway does: no less, and no more."""

import ast
import json
import re
import secrets
import subprocess
import sys
import tomllib
from urllib.parse import urljoin

import jsonschema_rs
import pytest
from flask import Flask

from bff import Gateway, standard_checks
from bff.admin.operator import Operator
from bff.errors import StoreError
from bff.sandbox.vendors import Vendors
from rig.machine import ROOT, free_port
from rig.processes import environment
from tests.support.scripted import reply
from tests.support.serving import Server
from tests.support.shop import JWT_SECRET, SECRET_KEY, UPLOAD_SETTINGS, as_user, routes_of

DOCUMENT = json.loads((ROOT / "static/openapi.json").read_text())
COMPONENTS = DOCUMENT["components"]
PROXY = "/api/proxy/{name}/{path}"  # its routes come from a file, and tests/vendors/ai checks them
OPERATIONS = {
    (method.upper(), path): operation
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
    if path != PROXY
}
MERCHANT = {"role": "merchant", **COMPONENTS["schemas"]["PreviewRequest"]["examples"][0]}
METRICS_TOKEN = "metrics-token-6a1d8e3c5b7f9042"
OTHER_FEATURES = UPLOAD_SETTINGS | {
    "PREVIEW_TOKEN_SECRET": "preview-key-2b9e5d7a0c4f8163-0a1b2c3d",
    "NEUROON_SHOP_ID": "widget-shop",
    "NEUROON_API_KEY": "widget-key-8c3f1a6e9d5b2074",
    "BFF_METRICS_TOKEN": METRICS_TOKEN,
}
LIMITS = [f"BFF_LIMIT_{action}_USER" for action in ("SIGN", "GRANT", "GENERATE", "UPLOAD")]
PLAIN_HTTP_HEADERS = {"Content-Length", "Content-Type", "Date"}


def resolved(node):
    if "$ref" not in node:
        return node
    kind, name = node["$ref"].split("/")[-2:]
    return COMPONENTS[kind][name]


def codes_in(node):
    """The codes that a part of the document lists."""
    if isinstance(node, list):
        return {code for child in node for code in codes_in(child)}
    if not isinstance(node, dict):
        return set()
    return set(node.get("code", {}).get("enum", ())) | codes_in(list(node.values()))


def assert_matches(response, described):
    headers = {name: resolved(header) for name, header in described["headers"].items()}
    sent = set(response.headers.keys()) - PLAIN_HTTP_HEADERS
    assert {name for name in headers if headers[name].get("required")} <= sent <= set(headers)
    for name in sent:
        jsonschema_rs.validate(headers[name]["schema"], response.headers[name])
    if response.data:
        schema = described["content"][response.mimetype]["schema"] | {"components": COMPONENTS}
        jsonschema_rs.validate(schema, response.json if response.is_json else response.text)


def test_the_document_has_the_routes_of_the_route_table():
    assert set(OPERATIONS) == set(routes_of())


def test_the_document_has_the_version_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert DOCUMENT["info"]["version"] == project["version"]


def test_the_document_has_every_code_that_the_source_raises():
    raised = set()
    for source in (ROOT / "bff").rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text())):
            match node:
                case ast.Call(
                    ast.Name("Refusal"), [ast.Constant(), ast.Constant(code), *_]
                ) | ast.Call(ast.Name("UrlError" | "ApiFailure"), [ast.Constant(code), *_]):
                    raised.add(code)
    assert {"rate_limited", "invalid_url"} <= raised <= codes_in(DOCUMENT)


def test_the_reference_page_has_every_route_and_code():
    quoted = set(re.findall("`([^`\n]+)`", (ROOT / "docs/reference/routes.md").read_text()))
    assert codes_in(DOCUMENT) | {" ".join(operation) for operation in OPERATIONS} <= quoted


def test_the_document_has_every_field_of_usage(client_for):
    client = client_for(
        **UPLOAD_SETTINGS, BFF_SPEND_CAP="5 USD/day", BFF_GENERATE_PRICES="default=0.04 USD"
    )
    usage = client.get("/api/usage", headers=as_user()).json
    described = COMPONENTS["schemas"]["Usage"]["properties"]
    assert usage.keys() == described.keys()
    for name in ("today", "money"):
        assert usage[name].keys() == described[name]["properties"].keys()


@pytest.mark.parametrize("prefix", ["", "/gateway"])
def test_the_served_document_leads_to_the_routes(host_for, prefix):
    app, _ = host_for(prefix=prefix)
    address = f"{prefix}/api/bff.openapi.json"
    served = app.test_client().get(address).json
    assert served["paths"] == DOCUMENT["paths"]
    assert urljoin(address, served["servers"][0]["url"]) == f"{prefix}/"


@pytest.mark.parametrize(
    ("method", "path", "status", "name"),
    [
        ("OPTIONS", "/api/sign", 204, "Preflight"),
        ("DELETE", "/api/sign", 405, "MethodNotAllowed"),
        ("GET", "/api/nothing", 404, "NotFound"),
    ],
)
def test_replies_that_belong_to_no_operation(client_for, method, path, status, name):
    client = client_for(BFF_ALLOWED_ORIGINS="https://shop.example")
    headers = {
        "Origin": "https://shop.example",
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "content-type",
    }
    response = client.open(path, method=method, headers=headers)
    described = COMPONENTS["responses"][name]
    with_cors = COMPONENTS["responses"]["Preflight"]["headers"] | described["headers"]
    assert response.status_code == status
    assert_matches(response, described | {"headers": with_cors})


class Survey:
    """Calls every operation in one situation after another, and checks and notes each reply."""

    def __init__(self, settings, directory):
        self._settings, self._directory = settings, directory
        self.seen = set()
        self._apps = []  # one that was discarded could no longer be closed

    def app(self, gate=standard_checks, **changes):
        app = Flask("shop", instance_path=str(self._directory / secrets.token_hex(4)))
        Gateway(app, gate=gate, probes=True, settings=self._settings | changes)
        self._apps.append(app)
        return app

    def close(self):
        for app in self._apps:
            app.extensions["bff"].lifecycle.close()

    def ask(self, app, headers=None, **request):
        """Without `headers`, it asks as a merchant and as a guest who has just solved."""
        client = app.test_client(use_cookies=False)
        mounted = {rule.rule for rule in app.url_map.iter_rules()}
        for (method, path), operation in OPERATIONS.items():
            if path not in mounted:
                continue
            options = {"content_type": "application/json", "data": self._example(operation)}
            solved = {"X-Turnstile-Token": f"good-{secrets.token_hex()}"}
            for who in [as_user(**MERCHANT), solved] if headers is None else [headers]:
                response = client.open(path, method=method, headers=who, **options | request)
                self._note(path, operation["responses"], response)

    def _note(self, path, responses, response):
        status = str(response.status_code)
        status = status if status in responses else f"{status[0]}XX"
        assert status in responses, f"{path} answered {response.status_code}: {response.text}"
        described = resolved(responses[status])
        assert_matches(response, described)
        self.seen.add((path, status, response.json.get("code") if response.is_json else None))

    @staticmethod
    def _example(operation):
        if body := operation.get("requestBody"):
            schema = resolved(body["content"]["application/json"]["schema"])
            return json.dumps(schema["examples"][0])
        return None


def documented_outcomes():
    """Each path's statuses and codes. A success or a reply of the API's has the code None."""
    for (_, path), operation in OPERATIONS.items():
        for status, response in operation["responses"].items():
            described = resolved(response)
            codes = codes_in(described)
            if not codes or "*/*" in described["content"]:
                codes.add(None)
            yield from ((path, status, code) for code in codes)


def raising(error):
    def fail(*_):
        raise error

    return fail


def survey_the_gate(survey):
    app = survey.app()
    for headers in (
        {},
        {"Authorization": "Bearer forged"},
        {"Authorization": f"Bearer {METRICS_TOKEN}"},
        {"X-Turnstile-Token": "spent"},
        {"Sec-Fetch-Site": "cross-site"},
        as_user(),
    ):
        survey.ask(app, headers)
    survey.ask(survey.app(BFF_GUESTS="closed"), {})
    survey.ask(survey.app(BFF_PROXY_SECRET="proxy-secret-9e4b7c2a5d1f8063-c4d5e6f7"))
    survey.ask(survey.app(gate=[lambda request: False]))
    survey.ask(survey.app(gate=[raising(RuntimeError())]))
    nowhere = f"http://127.0.0.1:{free_port()}"
    survey.ask(
        survey.app(
            JWT_SECRET=None,
            JWT_JWKS_URL=nowhere,
            JWT_AUDIENCE="shop",
            JWT_ISSUER="provider",
            TURNSTILE_VERIFY_URL=nowhere,
        )
    )


def survey_bad_requests(survey):
    app = survey.app()
    survey.ask(app, data="{")
    survey.ask(app, data=b" " * 11 * 2**20)
    survey.ask(app, content_type="text/plain")
    survey.ask(app, data=json.dumps({"shop": "other", "shopId": "0" * 24, "urls": [1]}))
    survey.ask(app, {"If-None-Match": "*"})
    survey.ask(app, {"If-Match": '"other"'})
    survey.ask(survey.app(BFF_GENERATE_PRICES="some-model=1"))
    survey.ask(survey.app(BFF_GENERATE_FIELDS="model"))


def survey_limits(survey, monkeypatch):
    in_money = {"BFF_GENERATE_PRICES": "default=2 USD", "BFF_GRANT_PRICE": "2 USD"}
    survey.ask(survey.app(**in_money, BFF_SPEND_CAP="1 USD/day"))
    app = survey.app(**dict.fromkeys([*LIMITS, "BFF_LIMIT_CHALLENGE_ADDRESS"], "1/day"))
    survey.ask(app)
    survey.ask(app)
    with monkeypatch.context() as patch:
        patch.setattr("bff.routes.realtime_grant.MAX_GRANTS_IN_FLIGHT", 0)
        app = survey.app(BFF_GENERATE_CONCURRENCY=1)
    with app.extensions["bff"].paid_calls.concurrency:
        survey.ask(app)


def survey_keys_and_controls(survey, monkeypatch):
    app, keyed = survey.app(BFF_GRANT_PRICE="1"), as_user() | {"Idempotency-Key": "k"}
    services = app.extensions["bff"]
    for body in ("{}", "{}", '{"other": 1}'):
        survey.ask(app, keyed, data=body)
    with monkeypatch.context() as patch:
        patch.setattr("bff.billing.heartbeat.Heartbeat.end", lambda *_: None)  # a call never ends
        for _ in range(2):
            survey.ask(app, keyed | {"Idempotency-Key": "running"})
    with monkeypatch.context() as patch:
        patch.setattr("bff.billing.idempotency.MAX_REPLY_BYTES", 0)
        for _ in range(2):
            survey.ask(app, keyed | {"Idempotency-Key": "large"})
    operator = Operator(services.store, services.settings.quota)
    operator.pause()
    operator.block("user:1")
    services.controls.refresh()
    survey.ask(app)


def survey_the_api(survey, api, monkeypatch):
    for status in (400, 401, 404, 409, 410, 413, 415, 422, 429, 500, 503):
        api.answer = reply(status, Retry_After=7)
        survey.ask(survey.app())
    api.hold()
    with monkeypatch.context() as patch:
        patch.setattr("bff.vendors.snowcone.api.GRANT_SECONDS", 1)
        survey.ask(survey.app(BFF_GENERATE_TIMEOUT="1"), as_user())
    api.released.set()


def survey_faults(survey, settings):
    survey.ask(survey.app(**dict.fromkeys(settings.keys() - {"SECRET_KEY"})))
    survey.ask(survey.app(PREVIEW_TOKEN_SECRET=None))
    for price in ("0", "1"):
        survey.ask(survey.app(BFF_STORE=f"redis://127.0.0.1:{free_port()}", BFF_GRANT_PRICE=price))
    app = survey.app()
    app.extensions["bff"].metrics.exposition = raising(StoreError("locked"))
    survey.ask(app, {"Authorization": f"Bearer {METRICS_TOKEN}"})
    app.extensions["bff"].origins.check = raising(RuntimeError())
    survey.ask(app)


def test_the_gateway_gives_exactly_the_documented_replies(
    shop_settings, api, verifier, tmp_path, monkeypatch
):
    api.answer = reply(200, {"token": "granted", "expiresAt": 1})
    settings = shop_settings | verifier.settings | OTHER_FEATURES
    settings |= {
        "SNOWCONE_SHOP_ID": "demoShop01",
        "SNOWCONE_API_BASE": api.url,
        "BFF_STORE": None,
        "BFF_LIMIT_CHALLENGE_ADDRESS": "1000/minute",
    }
    survey = Survey(settings, tmp_path)

    survey.ask(survey.app())
    survey_the_gate(survey)
    survey_bad_requests(survey)
    survey_limits(survey, monkeypatch)
    survey_keys_and_controls(survey, monkeypatch)
    survey_the_api(survey, api, monkeypatch)
    survey_faults(survey, settings)
    survey.close()

    assert survey.seen == set(documented_outcomes())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """`bff serve` with every feature on, and limits that the generated calls cannot reach."""
    limits = [*LIMITS, "BFF_LIMIT_CHALLENGE_ADDRESS", "BFF_BUDGET_USER", "BFF_SPEND_CAP"]
    unreachable = dict.fromkeys(limits, "1000000/day")
    with Vendors() as vendors:
        settings = vendors.settings() | OTHER_FEATURES | unreachable
        settings |= {"SECRET_KEY": SECRET_KEY, "JWT_SECRET": JWT_SECRET, "BFF_STORE_TIMEOUT": 20}
        settings["SNOWCONE_IMAGE_BASE"] += ",https://img.snowcone.app"  # the document's example
        with Server(tmp_path_factory.mktemp("serve"), settings) as running:
            yield running


# Every check is on. These say where a check's usual statuses are not ours.
SCHEMATHESIS_CONFIG = """
# A batch past maxItems is 413 too_large.
[[operations]]
include-operation-id = "sign"
checks.negative_data_rejection.expected-statuses = [400, 401, 413, 415]

# The shop's settings, which the document cannot know, limit a file's size and type.
[[operations]]
include-operation-id = "uploadGrant"
checks.positive_data_acceptance.expected-statuses = ["2xx", 401, 413, 415]
checks.negative_data_rejection.expected-statuses = [400, 401, 415]

# The API, not the gateway, judges the fields, and its 400 is passed on. A key that
# comes again with another body is 422.
[[operations]]
include-operation-id = "generate"
checks.positive_data_acceptance.expected-statuses = ["2xx", 400, 401, 422]
"""


@pytest.mark.parametrize(
    "claims", [{}, MERCHANT, None], ids=["as a user", "as a merchant", "as no one"]
)
def test_schemathesis_finds_no_fault(server, tmp_path, claims):
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS_CONFIG)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/api/bff.openapi.json"),
        *("--url", server.url, "--checks", "all", "--phases", "examples,coverage,fuzzing"),
        *("--exclude-path", PROXY),
        *("--seed", "1", "--max-examples", "20", "--generation-database", "none"),
        *("--suppress-health-check", "too_slow", "--request-timeout", "120", "--no-color"),
    ]
    if claims is not None:
        command += ["--header", f"Authorization: {as_user(**claims)['Authorization']}"]
        # The gate's first answer wins, so a made-up cookie beside a good JWT is rightly admitted.
        command += ["--generation-with-security-parameters", "false"]

    run = subprocess.run(command, env=environment({}), capture_output=True, text=True, timeout=600)

    assert run.returncode == 0, run.stdout + run.stderr
    assert f"Tested: {len(OPERATIONS) - 1}" in run.stdout  # it leaves out the document's own route
    assert not server.events("fault")
