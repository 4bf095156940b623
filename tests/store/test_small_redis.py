"""The gateway as one tenant of a small, hosted Redis."""

import re
from importlib.resources import files

import pytest

from bff.admin.operator import Operator
from bff.billing import controls
from bff.billing.periods import current_periods
from rig.machine import wait_until
from rig.redis_servers import Cluster, RedisServer
from tests.support.calls import calls_of
from tests.support.outage import generate
from tests.support.scripted import reply
from tests.support.shop import as_user, batch, outcome, spent

OK, NOT_KEPT = (200, None), (409, "already_charged")


def with_key(client, key):
    headers = as_user() | {"Idempotency-Key": str(key)}
    return outcome(client.post("/api/generate", json={}, headers=headers))


def reply_of(kilobytes):
    return reply(200, {"image": "x" * (kilobytes * 1000)})


@pytest.mark.parametrize("limit", ["proto-max-bulk-len", "client-query-buffer-limit", "maxmemory"])
def test_a_reply_that_redis_refuses_harms_no_other_call(tmp_path, client_at, api, events, limit):
    with RedisServer(tmp_path) as server:
        client = client_at(server.url)
        assert with_key(client, "small") == OK
        server.client.set("the shop's own", "x" * 20_000_000)
        used = wait_until(lambda: (n := server.client.info()["used_memory"]) < 30_000_000 and n)
        server.client.config_set(limit, used + 600_000 if limit == "maxmemory" else "1mb")
        api.answer = reply_of(900)
        assert [with_key(client, "large") for _ in range(2)] == [OK, NOT_KEPT]
        assert [with_key(client, "small"), generate(client)] == [OK, OK]
        assert (spent(client), events("store_down")) == (3, [])


def test_stored_replies_take_a_quarter_of_redis_at_most(tmp_path, client_at, api):
    api.answer = reply_of(1000)
    with RedisServer(tmp_path, maxmemory="25mb") as server:
        client = client_at(server.url)
        assert [with_key(client, number) for number in range(20)] == [OK] * 20
        assert (with_key(client, 0), with_key(client, 19)) == (OK, NOT_KEPT)
        replies = server.client.keys("*record:replay:*")
        assert sum(map(server.client.memory_usage, replies)) <= 25 * 2**20 / 4
        assert server.client.set("the shop's own", "x" * 1_000_000)


def test_room_for_replies_comes_back_as_they_expire(client_at, store_url, api, clock):
    is_redis = store_url.startswith("redis")
    api.answer = reply_of(300)
    client = client_at(store_url, BFF_REPLAY_MB=1)
    assert [with_key(client, key) for key in "abc"] == [OK] * 3
    assert [with_key(client, key) for key in "abc"] == [OK, OK, NOT_KEPT]
    if is_redis:  # its clock cannot be moved, so the count is made older
        call, key = (
            client.application.extensions["bff"].store._client.call,
            "bff:3:{ledger}:reply-bytes",
        )
        for minute in call("HKEYS", key):
            call("HINCRBY", key, int(minute) - 12, call("HGET", key, minute))
            call("HDEL", key, minute)
    else:
        clock.advance(661)
    assert [with_key(client, "d") for _ in range(2)] == [OK, OK]
    assert len(api.received) == 4


def test_an_idle_worker_sends_under_5000_commands_a_day(client_at, tmp_path, monkeypatch):
    with RedisServer(tmp_path) as server:
        client = client_at(server.url)
        services, delays = client.application.extensions["bff"], []
        assert generate(client) == OK
        services.lifecycle.close()
        monkeypatch.setattr(services.controls._task, "schedule", delays.append)

        def poll_after(seconds):
            services.controls._used_at = controls.time.monotonic() - seconds
            before = server.client.info("stats")["total_commands_processed"] + 1
            services.controls._poll_in_background()
            return server.client.info("stats")["total_commands_processed"] - before

        poll_after(0)
        commands = poll_after(5 - controls.POLL_SECONDS)
    assert delays == [controls.POLL_SECONDS, 60]
    assert 0 < commands * 86_400 / delays[-1] < 5000


def test_a_user_without_time_can_spend(tmp_path, client_at, events):
    rules = "shop on >pw ~bff:* +@read +@write +@scripting +@connection"
    with RedisServer(tmp_path, user=rules) as server:
        client = client_at(f"redis://shop:pw@127.0.0.1:{server.port}")
        assert [with_key(client, "a"), with_key(client, "a"), spent(client)] == [OK, OK, 1]
        signed = [client.post("/api/sign", json=batch(2), headers=as_user()) for _ in range(2)]
        assert [response.status_code for response in signed] == [200, 429]
        assert (client.get("/readyz").status_code, events("store_down")) == (200, [])


def commands_in_scripts():
    scripts = (files("bff.store.redis") / "lua").iterdir()
    return {
        name for lua in scripts for name in re.findall(r"redis\.call\('(\w+)'", lua.read_text())
    }


def test_the_probes_name_any_command_that_a_charge_lacks(tmp_path, client_at, shop_settings, bff):
    commands = sorted(commands_in_scripts())
    assert len(commands) > 10
    with RedisServer(tmp_path) as server:
        for command in [*commands, "EVALSHA"]:
            server.client.execute_command(
                "ACL", "SETUSER", command, "on", ">secret-4711", "~*", "+@all", f"-{command}"
            )
            url = f"redis://{command}:secret-4711@127.0.0.1:{server.port}"
            client = client_at(url)
            assert client.get("/readyz").status_code == 503, command
            doctor = bff("doctor", settings=shop_settings | {"BFF_STORE": url})
            assert doctor.exit_code == 1
            assert command.lower() in doctor.output.lower()
            assert "secret-4711" not in doctor.output
            client.application.extensions["bff.gateway"].close()


@pytest.fixture(params=["one server", "a cluster"])
def url_and_keys(request, tmp_path):
    if request.param == "one server":
        server = request.getfixturevalue("own_redis")
        yield server.url, server.client.keys
    else:
        with Cluster(tmp_path) as cluster:
            yield (
                cluster.url,
                lambda: [key for node in cluster.nodes for key in node.client.keys("*")],
            )


def test_prefixes_keep_two_shops_apart(url_and_keys, client_at, api, events):
    url, keys = url_and_keys
    ours, theirs = (
        client_at(url, BFF_STORE_PREFIX=name, SNOWCONE_SHOP_ID=name, BFF_SPEND_CAP="1/day")
        for name in ("ours", "theirs")
    )
    services = ours.application.extensions["bff"]
    assert with_key(ours, "same") == OK
    Operator(services.store, services.settings.quota).pause()
    theirs.application.extensions["bff"].controls.refresh()
    assert (with_key(theirs, "same"), len(api.received)) == (OK, 2)
    assert [(spent(shop), len(calls_of(shop))) for shop in (ours, theirs)] == [(1, 1)] * 2
    assert services.usage.totals(current_periods()[0].name)["generate"] == 1
    assert {key.partition("bff:")[0] for key in keys()} == {"ours:", "theirs:"}
    assert not [line for line in events("store_risk") if "BFF_STORE_PREFIX" in line["message"]]
    for shop in (ours, theirs):
        shop.application.extensions["bff.gateway"].close()


def test_two_shops_without_a_prefix_are_warned(own_redis, client_at, shop_settings, events, bff):
    def is_warned(shop_id):
        settings = shop_settings | {"BFF_STORE": own_redis.url, "SNOWCONE_SHOP_ID": shop_id}
        return "BFF_STORE_PREFIX" in bff("doctor", settings=settings).output

    client_at(own_redis.url, SNOWCONE_SHOP_ID="ours")
    assert [is_warned("ours"), is_warned("theirs")] == [False, True]
    client_at(own_redis.url, SNOWCONE_SHOP_ID="theirs")
    assert is_warned("ours")
    assert sum("BFF_STORE_PREFIX" in line["message"] for line in events("store_risk")) == 1


def test_a_months_total_is_kept_from_the_months_end(own_redis, client_at):
    assert generate(client_at(own_redis.url, BFF_USAGE_DAYS=1)) == OK
    now = own_redis.client.time()[0]
    for period in current_periods():
        life = own_redis.client.ttl(f"bff:1:{{ledger}}:{period.name}")
        assert now + life == pytest.approx(period.ends + 86_400, abs=60)
