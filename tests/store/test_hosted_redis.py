"""Redis as hosts provide it: with commands switched off, and with a URL made for other clients."""

import tempfile

import pytest
from redis.connection import URL_QUERY_ARGUMENT_PARSERS

from bff.settings.store import parse_location
from rig.redis_servers import RedisServer, replica_of
from tests.support.outage import generate
from tests.support.shop import spent

OK = (200, None)


@pytest.mark.parametrize(
    "config", [{"without": ["WAIT", "CONFIG"]}, {"user": "default on nopass ~* &* +@all -wait"}]
)
def test_a_replica_that_cannot_be_waited_for(tmp_path, client_at, events, config):
    with RedisServer(tmp_path, **config) as server, replica_of(server):
        gateway = client_at(server.url)
        assert (generate(gateway), spent(gateway)) == (OK, 1)
    assert [line for line in events("store_risk") if "forbids WAIT" in line["message"]]


def test_no_administrative_commands(tmp_path, client_at, events):
    without = ["INFO", "WAIT", "CONFIG", "CLIENT", "SCRIPT", "KEYS", "ROLE", "CLUSTER"]
    with RedisServer(tmp_path, without=without) as server:
        gateway = client_at(server.url)
        assert (generate(gateway), gateway.get("/readyz").status_code) == (OK, 200)
        assert not events("store_down")
    assert "forbids INFO" in events("store_risk")[0]["message"]


@pytest.mark.parametrize(
    "url",
    [
        "unix://{socket}?db=2&password=pw",
        "unix://:pw@{socket}?db=2",
        "redis+socket://:pw@{socket}?virtual_host=2",
        "valkey://127.0.0.1:{port}/2?username=default&password=pw&client_name=shop",
        "redis://:pw@127.0.0.1:{port}/2?health_check_interval=30&retry_on_timeout=true&protocol=3"
        "&socket_timeout=0.000001&max_connections=1&decode_responses=False&ssl=false",
        "redis://:pw@127.0.0.1:{port}/2?ssl_cert_reqs=CERT_NONE",
    ],
)
def test_urls_written_for_other_clients(tmp_path, client_at, url):
    with (
        tempfile.TemporaryDirectory() as short,  # a socket's path has room for 100 bytes
        RedisServer(tmp_path, unixsocket=f"{short}/r.sock", requirepass="pw") as server,
    ):
        assert generate(client_at(url.format(socket=f"{short}/r.sock", port=server.port))) == OK
        assert set(server.client.info("keyspace")) == {"db2"}


@pytest.mark.parametrize(
    ("written", "meant"),
    [("CERT_NONE", "none"), ("None", "none"), ("ssl.CERT_REQUIRED", "required"), ("1", "optional")],
)
def test_each_spelling_of_the_certificate_check(written, meant):
    location = parse_location(f"redis://host?ssl=True&ssl_cert_reqs={written}")
    assert (location.tls, location.options) == (True, {"ssl_cert_reqs": meant})


@pytest.mark.parametrize("option", URL_QUERY_ARGUMENT_PARSERS)
def test_every_option_that_redis_py_reads_is_taken(option):
    value = 771 if option == "ssl_min_version" else 0
    assert parse_location(f"rediss://host?{option}={value}").nodes == (("host", 6379),)


@pytest.mark.parametrize(
    ("url", "hint"),
    [
        ("sentinel://:hunter2@a:26379;sentinel://b:26379", "redis\\+sentinel://"),
        ("rediss://:hunter2@host?ssl_cert_reqs=maybe", "none, optional or required"),
        ("rediss://:hunter2@host?ssl_min_version=1.2", "771"),
        ("rediss://:hunter2@host?ssl_validate_ocsp=true", "ssl_validate_ocsp, which is not"),
        ("unix://:hunter2@/r.sock?virtual_host=one", "database number"),
    ],
)
def test_a_url_that_cannot_work_says_why(url, hint):
    with pytest.raises(ValueError, match=hint) as caught:
        parse_location(url)
    assert "hunter2" not in str(caught.value)
