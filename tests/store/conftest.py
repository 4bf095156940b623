import pytest

from bff.settings.store import parse_location
from bff.store import open_store
from tests.support.outage import OUTAGE_SETTINGS


@pytest.fixture(params=["sqlite", "redis", "memory"])
def store(request, tmp_path):
    """An empty store of each kind."""
    urls = {"sqlite": f"sqlite:///{tmp_path}/store.db", "memory": "memory://"}
    url = urls.get(request.param) or request.getfixturevalue("own_redis").url
    return open_store(parse_location(url), timeout=30)


@pytest.fixture(autouse=True)
def prompt_recovery(monkeypatch):
    monkeypatch.setattr("bff.store.breaker.PROBE_SECONDS", 0.05)


@pytest.fixture
def client_at(client_for, api):
    """Makes a gateway on the store at a URL, and gives its client."""
    settings = OUTAGE_SETTINGS | {"SNOWCONE_API_BASE": api.url}
    return lambda url, **changes: client_for(BFF_STORE=url, **settings | changes)


@pytest.fixture
def own_redis(shared_redis):
    """Database 0, which no gateway's late flush lands in."""
    shared_redis.client.flushdb()
    return shared_redis
