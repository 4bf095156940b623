"""Images as input to a language model, and `images/edits`."""

import base64
import json
from email import message_from_bytes
from email.policy import HTTP

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.shop import outcome
from tests.vendors.ai.support import CHAT, EDITS, MESSAGES, RESPONSES, held

IMAGE_TOKENS = 1600
# A token of input is 1 credit, and output is free.
SEEING = (
    f"models.v = {{ input = 1e6, output = 0, image_tokens = {IMAGE_TOKENS}, "
    "extra_input_tokens = 0 }\nmax_images = 2"
)
EDITING = "models.e = { each = 40, edit = 50 }\nmax_images = 2"
PHOTO = base64.b64encode(bytes(range(256)) * 120).decode()
INLINE, LINKED = f"data:image/jpeg;base64,{PHOTO}", "https://photos.example/a.jpg"
INVALID, NOT_ALLOWED = (400, "invalid_request"), (400, "field_not_allowed")
TYPES = {CHAT: "image_url", RESPONSES: "input_image", MESSAGES: "image"}


def image(path, url):
    if path == CHAT:
        return {"type": "image_url", "image_url": {"url": url}}
    if path == RESPONSES:
        return {"type": "input_image", "image_url": url}
    head, _, data = url.partition(";base64,")
    inline = {"type": "base64", "media_type": head.removeprefix("data:"), "data": data}
    return {"type": "image", "source": inline if data else {"type": "url", "url": url}}


def text(path, words):
    return {"type": "input_text" if path == RESPONSES else "text", "text": words}


def message(path, parts, *, as_tool_result=False):
    if not as_tool_result:
        return {"role": "user", "content": parts}
    if path == RESPONSES:
        return {"type": "function_call_output", "call_id": "c", "output": parts}
    if path == CHAT:
        return {"role": "tool", "content": parts}
    return {"role": "user", "content": [{"type": "tool_result", "content": parts}]}


def request(path, *messages, model="v"):
    return {"model": model, "input" if path == RESPONSES else "messages": list(messages)}


@pytest.mark.parametrize("path", TYPES)
@pytest.mark.parametrize("is_listed", [False, True])
def test_each_image_is_held_as_image_tokens_whatever_its_size(proxy_for, api, path, is_listed):
    lines = SEEING + f'\nfields = ["{TYPES[path]}"]' * is_listed
    proxy = proxy_for(chat=lines, claude=lines)
    for urls in ([INLINE], [LINKED], [INLINE, LINKED]):
        body = request(path, message(path, [image(path, url) for url in urls]))
        assert 0 < held(proxy(path, body)) - IMAGE_TOKENS * len(urls) < 300
        assert api.received[-1].json.items() >= body.items()
    three = [message(path, [image(path, LINKED)], as_tool_result=n > 0) for n in range(3)]
    refused = proxy(path, request(path, *three))
    assert (outcome(refused), "max_images" in refused.text) == (INVALID, True)


@pytest.mark.parametrize("path", TYPES)
def test_only_an_image_passes_for_one_and_only_on_a_model_that_prices_it(proxy_for, api, path):
    proxy = proxy_for(chat=SEEING, claude=SEEING)
    for url in (
        f"data:application/pdf;base64,{PHOTO}",
        "data:image/png;base64,words, and no image",
        "file:///etc/hosts",
        "a long story",
    ):
        assert outcome(proxy(path, request(path, message(path, [image(path, url)])))) == INVALID
    refused = proxy(path, request(path, message(path, [image(path, INLINE)]), model="m"))
    assert (outcome(refused), "image_tokens" in refused.text) == (NOT_ALLOWED, True)
    assert not api.received


def test_stored_images_and_those_at_full_size_stay_closed(proxy_for):
    proxy = proxy_for(chat=SEEING, claude=SEEING)
    for path, part in [
        (RESPONSES, {"type": "input_image", "file_id": "file-1"}),
        (RESPONSES, image(RESPONSES, LINKED) | {"detail": "original"}),
        (MESSAGES, {"type": "image", "source": {"type": "file", "file_id": "file-1"}}),
    ]:
        assert outcome(proxy(path, request(path, message(path, [part])))) == NOT_ALLOWED


def form(*parts):
    """Each part is a name and its text, or its bytes for a file, and perhaps a filename."""
    body = b""
    for name, value, *filename in parts:
        head = f'Content-Disposition: form-data; name="{name}"'
        if isinstance(value, bytes):
            head += (
                f'; filename="{filename[0] if filename else "a.png"}"\r\nContent-Type: image/png'
            )
        data = value if isinstance(value, bytes) else value.encode()
        body += f"--edge\r\n{head}\r\n\r\n".encode() + data + b"\r\n"
    return body + b"--edge--\r\n"


def edit(proxy, *parts, headers=None):
    return proxy(EDITS, form(*parts), headers, content_type="multipart/form-data; boundary=edge")


def parts_of(received):
    """What the API was sent, as the standard library's parser reads it."""
    head = f"Content-Type: {received.headers['content-type']}\r\n\r\n".encode()
    parts = []
    for part in message_from_bytes(head + received.body, policy=HTTP).iter_parts():
        data = part.get_payload(decode=True)
        name = part.get_param("name", header="Content-Disposition")
        parts.append((name, data if part.get_filename() else data.decode()))
    return parts


BASIC = [("model", "e"), ("prompt", "a hät"), ("image", b"\x89PNG\r\n--\xff")]


def test_an_edit_is_priced_for_each_result_as_a_form_or_as_json(proxy_for, api):
    proxy = proxy_for(chat=EDITING)
    parts = [*BASIC, ("n", "3"), ("mask", b"mask")]
    assert edit(proxy, *parts).headers["BFF-Charged"] == "150"
    assert api.received[0].target == "/v1/images/edits"
    assert dict(parts_of(api.received[0])) == dict(parts)

    body = {"model": "e", "prompt": "a hat", "n": 2, "images": [{"image_url": INLINE}]}
    assert proxy(EDITS, body).headers["BFF-Charged"] == "100"
    assert api.received[1].json == body


def test_an_edit_is_checked_as_a_generation_is(proxy_for, api):
    proxy = proxy_for(chat=EDITING)
    for more, refusal in [
        ([("n", "10"), ("quality", "high")], NOT_ALLOWED),
        ([("input_fidelity", "high")], NOT_ALLOWED),
        ([("N", "9")], NOT_ALLOWED),
        ([("n[]", "9")], NOT_ALLOWED),
        ([("n", "1"), ("n", "9")], INVALID),
        ([("n", b"9")], INVALID),
        *(([("n", odd)], INVALID) for odd in ("0", "129", "1e1", " 9", "٩", "")),
        ([("stream", "1")], INVALID),
        ([("image[]", b"2"), ("image[]", b"3")], INVALID),
        ([("image[]", LINKED)], INVALID),
        ([("mask", b"1"), ("mask", b"2")], INVALID),
        ([(f"f{n}", "") for n in range(300)], INVALID),
    ]:
        assert outcome(edit(proxy, *BASIC, *more)) == refusal, more[:2]
    assert outcome(edit(proxy, ("model", "picture"), *BASIC[1:])) == (400, "model_not_allowed")
    for images, refusal in [
        ([{"file_id": "file-1"}], NOT_ALLOWED),
        ([{"image_url": LINKED}] * 3, INVALID),
    ]:
        assert outcome(proxy(EDITS, {"model": "e", "images": images})) == refusal
    assert (api.received, proxy.spent) == ([], 0)


@pytest.mark.parametrize(
    ("body", "boundary"),
    [
        (form(*BASIC), ""),
        (form(*BASIC), "; boundary=other"),
        (form(*BASIC), "; boundary=é"),
        (form(*BASIC)[:-12], "; boundary=edge"),
        (form(*BASIC).replace(b'; name="prompt"', b""), "; boundary=edge"),
        (form(*BASIC).replace(b'; name="image"', b""), "; boundary=edge"),
        (form(*BASIC).replace(b"Content-Disposition", b"X"), "; boundary=edge"),
    ],
)
def test_a_malformed_form_is_refused_clearly(proxy_for, body, boundary):
    sent = proxy_for(chat=EDITING)(EDITS, body, content_type=f"multipart/form-data{boundary}")
    assert outcome(sent) == INVALID


def test_an_sdks_resend_of_an_edit_is_not_billed_again(proxy_for):
    proxy = proxy_for(chat=EDITING)
    tries = [edit(proxy, *BASIC, headers={"X-Stainless-Retry-Count": n}) for n in (0, 1)]
    assert list(map(outcome, tries)) == [(200, None), (409, "already_charged")]


def input_in(value):
    """The tokens that a vendor could bill, counted without the gateway's code, and the images."""
    if isinstance(value, str):
        return len(value.encode()), 0
    if isinstance(value, dict) and value.get("type") in TYPES.values():
        return IMAGE_TOKENS, 1
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    counts = list(map(input_in, inner))
    return sum(tokens for tokens, _ in counts), sum(images for _, images in counts)


WORDS = st.sampled_from(["", "é😀" * 200, "x" * 3000, INLINE[:4000]])
URLS = st.sampled_from([INLINE[:4000], LINKED, LINKED, "data:text/plain;base64,AAAA"])
FIXED = st.fixed_dictionaries(
    {}, optional={"n": st.integers(1, 3), "max_tokens": st.integers(1, 100), "user": WORDS}
)


def as_toml(fields):
    written = (f"{name} = {json.dumps(v, ensure_ascii=False)}" for name, v in fields.items())
    return f"fixed = {{ {', '.join(written)} }}"


@pytest.mark.parametrize("path", TYPES)
def test_any_mix_of_text_images_and_fixed_fields_is_refused_or_held_in_full(proxy_for, api, path):
    part = st.builds(text, st.just(path), WORDS) | st.builds(image, st.just(path), URLS)
    messages = st.builds(
        message, st.just(path), st.lists(part, max_size=3), as_tool_result=st.booleans()
    )
    more = st.fixed_dictionaries({}, optional={"user" if path != MESSAGES else "top_k": WORDS})
    bodies = st.lists(st.tuples(st.lists(messages, max_size=2), more), min_size=4, max_size=4)
    seen = set()

    @settings(max_examples=15)
    @given(FIXED, WORDS, bodies)
    def check(fixed, system, bodies):
        lines = f"{SEEING.replace('output = 0', 'output = 1e6')}\n{as_toml(fixed)}"
        lines += f'\nsystem = "{system}"' if system else ""
        proxy = proxy_for(chat=lines, claude=lines)
        for sent_messages, more in bodies:
            api.received.clear()
            response = proxy(path, request(path, *sent_messages) | more)
            if not api.received:
                assert outcome(response) == INVALID
                seen.add("refused")
                continue
            sent = api.received[0].json
            [limit] = [sent[name] for name in sent if name.endswith("_tokens")]
            tokens, images = input_in(sent)
            answers = sent.get("n", 1) if path == CHAT else 1
            assert held(response) >= tokens + limit * answers
            assert (limit, images <= 2) == (fixed.get("max_tokens", 100), True)
            assert sent.get("user") == fixed.get("user", more.get("user"))
            assert "text/plain" not in str(sent)
            seen.add(images)

    check()
    assert seen >= {"refused", 0, 1}


SMUGGLED = '\r\n--edge\r\nContent-Disposition: form-data; name="n"\r\n\r\n9'
PARTS = st.one_of(
    st.tuples(st.just("n"), st.sampled_from(["1", "4", "04", "0", "x", b"4"])),
    st.tuples(st.just("quality"), st.sampled_from(["low", "high"])),
    st.tuples(st.just("user"), st.sampled_from(["a", SMUGGLED])),
    st.tuples(
        st.sampled_from(["image", "image[]", "mask"]),
        st.sampled_from([b"", b"png", SMUGGLED.encode()]),
        st.sampled_from(["a.png", 'a\\"; name=\\"n', "%0D%0A"]),
    ),
    st.sampled_from([("Quality", "high"), ("model", "picture"), ("image", LINKED)]),
)


@pytest.mark.parametrize("fixed", [{}, {"n": 2, "quality": "high"}])
def test_any_mix_of_multipart_parts_is_refused_or_held_in_full(proxy_for, api, fixed):
    proxy = proxy_for(chat=f'{EDITING}\nprompt = "Add {{prompt}}"\n{as_toml(fixed)}')
    statuses = set()

    @settings(max_examples=80)
    @given(st.lists(PARTS, max_size=4))
    def check(parts):
        api.received.clear()
        response = edit(proxy, *BASIC, *parts)
        statuses.add(response.status_code)
        assert len(api.received) == (response.status_code == 200)
        for received in api.received:
            sent = parts_of(received)
            texts = [(name, value) for name, value in sent if isinstance(value, str)]
            files = [name for name, value in sent if isinstance(value, bytes)]
            fields = dict(texts)
            assert len(fields) == len(texts)
            assert fields.keys() <= {"model", "prompt", "n", "quality", "user"}
            assert (fields["model"], fields["prompt"]) == ("e", "Add a hät")
            assert fields.get("quality", "low") == fixed.get("quality", "low")
            assert held(response) == 50 * int(fields.get("n", 1))
            assert not fixed or fields["n"] == "2"
            assert set(files) <= {"image", "image[]", "mask"}
            assert len(files) - ("mask" in files) <= 2

    check()
    assert statuses == {200, 400}
