import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.shop import U, as_user, batch, expected_signed, outcome

MIB = 1024 * 1024
GOOD = json.dumps(batch()).encode()


@pytest.fixture
def post(client_for):
    client = client_for()

    def post(data, content_type="application/json"):
        return client.post("/api/sign", data=data, content_type=content_type, headers=as_user())

    return post


def nested(depth):
    return b'{"urls": [], "x": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


def test_one_bad_url_never_fails_the_rest(post, events):
    good = f"{U}?asset=a&shop=ID"
    urls = [good, f"{U}?shop=THEIRS", None, good + "a" * 9000, good + "&x=\ud83d", good]
    reply = post(json.dumps({"urls": urls}))
    assert reply.status_code == 200
    signed = expected_signed(good)
    halved = expected_signed(good + "&x=%EF%BF%BD")
    assert reply.json["urls"] == [signed, None, None, None, halved, signed]
    assert [(error["index"], error["code"]) for error in reply.json["errors"]] == [
        (1, "wrong_shop"),
        (2, "invalid_url"),
        (3, "too_large"),
    ]
    assert events("urls_refused")[0]["reason"] == "invalid_url, too_large, wrong_shop"


def test_an_empty_batch(post):
    assert post(b'{"urls": []}').json == {"urls": [], "errors": []}


@pytest.mark.parametrize(
    ("data", "content_type"),
    [
        (b"\xef\xbb\xbf" + GOOD, "application/json"),
        (GOOD, "Application/JSON; charset=UTF-8"),
        (GOOD.ljust(2 * MIB), "application/json"),
        (json.dumps(batch(200)), "application/json"),
        (nested(64), "application/json"),
        (json.dumps({"urls": [], "x": '\\"[' * 500, "y": [[]] * 500}), "application/json"),
    ],
    ids=["bom", "charset", "2 MiB", "200 urls", "64 deep", "brackets in text"],
)
def test_accepts(post, data, content_type):
    assert post(data, content_type).status_code == 200


@pytest.mark.parametrize(
    ("data", "status", "code", "hint"),
    [
        (b"", 400, "invalid_request", "not valid JSON"),
        (b'{"urls": [', 400, "invalid_request", "line 1, column 11"),
        (b"[]", 400, "invalid_request", "object"),
        (b'{"url": "a"}', 400, "invalid_request", '"urls"'),
        (b'{"urls": "a"}', 400, "invalid_request", '"urls"'),
        (b'{"urls": [NaN]}', 400, "invalid_request", "NaN"),
        (b'{"urls": [' + b"9" * 5000 + b"]}", 400, "invalid_request", "number"),
        (b'{"urls": ["\xe9"]}', 400, "invalid_request", "UTF-8"),
        (GOOD.decode().encode("utf-16"), 400, "invalid_request", "UTF-8"),
        (nested(65), 400, "invalid_request", "64 deep"),
        (b"[" * MIB, 400, "invalid_request", "64 deep"),
        (b'["\\\\", ' + b"[" * 100, 400, "invalid_request", "64 deep"),
        (json.dumps(batch(201)), 413, "too_large", "200 URLs"),
        (GOOD.ljust(2 * MIB + 1), 413, "too_large", "2 MiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refuses(post, data, status, code, hint):
    reply = post(data)
    assert outcome(reply) == (status, code)
    assert hint in reply.json["message"]
    assert reply.headers["Cache-Control"] == "no-store"
    assert reply.headers["X-Request-Id"]


@pytest.mark.parametrize("content_type", [None, "text/plain", "application/jsonp", "a/b+json"])
def test_other_media_types(post, content_type):
    assert outcome(post(GOOD, content_type)) == (415, "unsupported_media_type")


json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["urls", "x"]), inner),
    max_leaves=8,
)


@given(st.binary(max_size=30) | json_values.map(lambda urls: json.dumps({"urls": urls})))
def test_no_body_causes_a_500(post, data):
    assert outcome(post(data)) in [(200, None), (400, "invalid_request")]


def test_wrong_methods_and_paths_get_json(client_for):
    client = client_for()
    reply = client.get("/api/sign")
    assert outcome(reply) == (405, "method_not_allowed")
    assert reply.headers["Allow"] == "POST, OPTIONS"
    for path in ("/nowhere", "/api/sign/", "/api//sign"):
        assert outcome(client.post(path)) == (404, "not_found")


@pytest.mark.parametrize(
    ("method", "path", "setting"),
    [
        ("POST", "/api/sign", "SNOWCONE_SHOP_SECRET"),
        ("POST", "/api/realtime-grant", "SNOWCONE_API_KEY"),
        ("POST", "/api/generate", "SNOWCONE_SHOP_KEY"),
        ("POST", "/v2/storefront/preview-token", "PREVIEW_TOKEN_SECRET"),
        ("GET", "/internal/neuroon-token", "NEUROON_API_KEY"),
        ("GET", "/metrics", "BFF_METRICS_TOKEN"),
    ],
)
def test_a_feature_without_settings_names_them(client_for, method, path, setting):
    unset = ("SNOWCONE_SHOP_ID", "SNOWCONE_SHOP_SECRET", "SNOWCONE_SHOP_KEY", "JWT_SECRET")
    reply = client_for(**dict.fromkeys(unset)).open(path, method=method)
    assert outcome(reply) == (404, "not_configured")
    assert setting in reply.json["message"]


def test_the_client_script_is_ungated_and_cacheable(client_for):
    client = client_for()
    reply = client.get("/api/bff.js")
    assert b"export function bffSigner" in reply.data
    assert reply.mimetype == "text/javascript"
    again = client.get("/api/bff.js", headers={"If-None-Match": reply.headers["ETag"]})
    assert (again.status_code, again.data) == (304, b"")
