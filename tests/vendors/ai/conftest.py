import json

import jsonschema_rs
import pytest

from rig.machine import ROOT
from tests.support.shop import as_user, spent
from tests.vendors.ai.support import ROOMY, settings_for

DOCUMENT = json.loads((ROOT / "static/openapi.json").read_text())
DESCRIBED = DOCUMENT["paths"]["/api/proxy/{name}/{path}"]["post"]["responses"]
SDK_REFUSAL = jsonschema_rs.validator_for(
    {"$ref": "#/components/schemas/SdkRefusal", "components": DOCUMENT["components"]}
)


class Proxy:
    """Calls as a user, and holds every reply to the OpenAPI document."""

    def __init__(self, client):
        self.client = client
        self.services = client.application.extensions["bff"]

    def __call__(self, path, body=None, headers=None, *, method="POST", **options):
        if body is not None:
            options["data"] = body if isinstance(body, str | bytes) else json.dumps(body)
            options.setdefault("content_type", "application/json")
        headers = as_user() | (headers or {})
        response = self.client.open(path, method=method, headers=headers, **options)
        described = DESCRIBED["2XX" if response.status_code < 300 else "default"]
        assert set(response.headers.keys()) <= {
            *described["headers"],
            "Content-Type",
            "Content-Length",
        }
        if "Content-Security-Policy" not in response.headers:
            SDK_REFUSAL.validate(response.json)
        return response

    @property
    def spent(self):
        return spent(self.client)


@pytest.fixture
def proxy_for(client_for, api, tmp_path):
    """Names in capitals are settings, and the others are lines for those tables."""

    def make(**changes):
        settings = {name: changes.pop(name) for name in list(changes) if name.isupper()}
        own = settings_for(api.url, tmp_path, **changes) | {"BFF_STORE": "memory://"}
        return Proxy(client_for(**own | settings))

    return make


@pytest.fixture
def proxy_of(client_for, tmp_path):
    """A proxy for a whole file of tables."""

    def make(tables, **settings):
        file = tmp_path / "apis.toml"
        file.write_text(tables, "utf-8")
        return Proxy(client_for(**ROOMY | {"BFF_APIS": file, "BFF_STORE": "memory://"} | settings))

    return make


@pytest.fixture
def proxy(proxy_for):
    return proxy_for()
