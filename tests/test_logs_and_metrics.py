import json

from prometheus_client.parser import text_string_to_metric_families

from bff.errors import StoreError
from bff.lifecycle import Lifecycle
from bff.store import counter
from rig.machine import free_port, wait_until
from tests.support.shop import as_user, batch, outcome

TOKEN = {"Authorization": "Bearer scrape"}


def samples_of(client):
    families = text_string_to_metric_families(client.get("/metrics", headers=TOKEN).text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics(client_for, api):
    client = client_for(BFF_METRICS_TOKEN="scrape", SNOWCONE_API_BASE=api.url)
    client.post("/api/sign", json=batch(24), headers=as_user())
    client.post("/api/sign", json=batch())
    client.post("/api/generate", json={}, headers=as_user())
    samples = samples_of(client)
    assert {
        ("bff_urls_signed_total",): 24,
        ("bff_gate_total", "jwt"): 2,
        ("bff_requests_total", "sign", "401"): 1,
        ("bff_refusals_total", "sign", "login_required"): 1,
        ("bff_request_duration_seconds_count", "sign"): 2,
        ("bff_credits_spent", "day"): 1,
        ("bff_credits_cap", "month"): 20000,
        ("bff_store_up",): 1,
    }.items() <= samples.items()
    buckets = {
        key[2]: n for key, n in samples.items() if key[1:2] == ("sign",) and "bucket" in key[0]
    }
    assert list(buckets) == sorted(buckets, key=float)
    assert list(buckets.values()) == sorted(buckets.values())
    assert buckets["+Inf"] == 2
    assert samples["bff_request_duration_seconds_sum", "sign"] > 0


def test_callers_and_paths_add_no_series(client_for):
    client = client_for(BFF_METRICS_TOKEN="scrape")
    series = []
    for number in range(4):
        client.get(f"/nowhere/{number}")
        client.post("/api/sign", json=batch(), headers=as_user(number, tier=f"tier{number}"))
        series.append(set(samples_of(client)))
    assert series[1] == series[3]


def test_metrics_need_their_token_and_outlive_the_store(client_for):
    client = client_for(BFF_METRICS_TOKEN="scrape", BFF_STORE=f"redis://127.0.0.1:{free_port()}")
    for offered in ("", "Bearer", "Bearer scrap", "Basic scrape", "Bearer \xe9"):
        reply = client.get("/metrics", headers={"Authorization": offered})
        assert outcome(reply) == (401, "invalid_token")
    samples = samples_of(client)
    assert samples["bff_store_up",] == 0
    assert samples["bff_refusals_total", "metrics", "invalid_token"] == 5


def test_one_line_a_refusal_and_none_a_success(client_for, events, caplog):
    client, forging = client_for(), as_user('a"\n{"event": "forged"}')
    caplog.clear()
    client.post("/api/sign", json=batch(), headers=forging)
    reply = client.post("/api/sign", json={}, headers=forging)
    [text] = caplog.messages
    line = json.loads(text)
    assert "\n" not in text
    assert line["request_id"] == reply.headers["X-Request-Id"]
    assert line["caller"] == 'user:a"\n{"event": "forged"}'
    assert (line["code"], line["reason"]) == ("invalid_request", reply.json["message"])


def test_the_access_log_is_opt_in(client_for, events):
    client_for(BFF_ACCESS_LOG="on").post("/api/sign?token=x", json=batch(), headers=as_user())
    [line] = events("request")
    assert (line["route"], line["status"], line["caller"]) == ("sign", 200, "user:1")


def test_only_a_trusted_proxy_names_the_request(client_for):
    def id_for(offered, trusted):
        client = client_for(BFF_TRUSTED_PROXIES=trusted)
        return client.get("/healthz", headers={"X-Request-Id": offered}).headers["X-Request-Id"]

    assert id_for("from-nginx", 1) == "from-nginx"
    assert id_for("from-nginx", 0) != "from-nginx"
    assert "<" not in id_for("<b>from-nginx", 1)


def test_counts_wait_out_an_outage_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(counter, "MAX_KEYS", 3)
    written, failures = [], [StoreError()]

    def write(counts):
        if failures:
            raise failures.pop()
        written.append(dict(counts))

    counts = counter.BufferedCounter(write, Lifecycle())
    for key in "abcdea":
        counts.add(key)
    wait_until(lambda: written)
    assert written == [{"a": 2, "b": 1, "c": 1}]
