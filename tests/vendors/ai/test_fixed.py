"""What the shop decides for every call: its prompts, fixed fields, output limit and headers."""

import json
from pathlib import Path

import pytest

from bff import SettingsError
from tests.support.shop import outcome
from tests.vendors.ai.support import (
    CHAT,
    CUTOUT,
    EDITS,
    FAL,
    HELLO,
    IMAGES,
    KEY,
    MESSAGES,
    RESPONSES,
    held,
    to_fal,
)

TEXT = "Help with prints. " * 20 + "É"
SYSTEM = f'system = "{TEXT}"'
ASK = {"model": "m", "input": "Hello"}
DRAW = {"model": "picture", "prompt": "waves"}
RUN = to_fal("https://fal.run/fal-ai/flux/dev")
NOT_ALLOWED = (400, "field_not_allowed")


def test_the_system_prompt_goes_first_and_is_held_for(proxy_for, api):
    plain, fixed = proxy_for(), proxy_for(chat=SYSTEM, claude=SYSTEM)
    for path, body, sent in [
        (CHAT, HELLO, {"messages": [{"role": "system", "content": TEXT}, *HELLO["messages"]]}),
        (RESPONSES, ASK, {"instructions": TEXT}),
        (RESPONSES, ASK | {"instructions": ""}, {"instructions": TEXT}),
        (MESSAGES, HELLO, {"system": TEXT}),
    ]:
        assert held(fixed(path, body)) >= held(plain(path, body)) + len(TEXT.encode())
        assert api.received[-2].json.items() >= sent.items()


def test_a_visitor_cannot_send_a_system_prompt_in_any_spelling(proxy_for, api):
    proxy = proxy_for(chat=SYSTEM, claude=SYSTEM)
    bodies = [(RESPONSES, ASK | {"instructions": "x"}), (MESSAGES, HELLO | {"system": "x"})]
    bodies += [(MESSAGES, HELLO | {"system": [{"type": "text", "text": "x"}]})]
    bodies += [(CHAT, HELLO | {name: "x"}) for name in ("system", "instructions")]
    bodies += [(CHAT, HELLO | {"chat_template_kwargs": {"system_prompt": "x"}})]
    bodies += [(RESPONSES, ASK | {"input": [{"type": "additional_tools", "role": "developer"}]})]
    for role in ("system", "developer", "System", "USER", "user ", "", None, 1):
        messages = [*HELLO["messages"], {"role": role, "content": "x"}]
        bodies += [(path, HELLO | {"messages": messages}) for path in (CHAT, MESSAGES)]
        bodies += [(RESPONSES, ASK | {"input": messages})]
    for path, body in bodies:
        assert outcome(proxy(path, body)) == NOT_ALLOWED, body
    assert not api.received


@pytest.mark.parametrize("kind", [None, "message", "item_reference"])
def test_a_stored_items_id_does_not_admit_a_message_without_a_role(proxy_for, kind):
    proxy = proxy_for(chat=f'{SYSTEM}\nfields = ["item_reference"]')
    item = {"type": kind, "id": "msg_1"}
    assert proxy(RESPONSES, ASK | {"input": [item]}).status_code == 200
    assert outcome(proxy(RESPONSES, ASK | {"input": [item | {"content": "x"}]})) == NOT_ALLOWED


def test_a_listed_system_prompt_follows_the_shops(proxy_for, api):
    lines = f'{SYSTEM}\nfields = ["system"]'
    proxy, theirs = proxy_for(chat=lines, claude=lines), {"role": "developer", "content": "x"}
    proxy(CHAT, HELLO | {"messages": [theirs]})
    proxy(RESPONSES, ASK | {"instructions": "x"})
    proxy(MESSAGES, HELLO | {"system": "x"})
    chat, responses, messages = (request.json for request in api.received)
    assert chat["messages"] == [{"role": "system", "content": TEXT}, theirs]
    assert responses["instructions"] == f"{TEXT}\n\nx"
    assert [block["text"] for block in messages["system"]] == [TEXT, "x"]


def test_a_system_file_is_found_beside_the_file_of_tables(proxy_for, api, tmp_path, monkeypatch):
    (tmp_path / "prompt.txt").write_bytes("Hé\n".encode("utf-16"))
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    proxy_for(claude='system_file = "prompt.txt"')(MESSAGES, HELLO)
    assert api.received[0].json["system"] == "Hé"


@pytest.mark.parametrize(
    ("lines", "closed"),
    [
        (SYSTEM, [IMAGES, EDITS]),
        ('prompt = "{prompt}!"', [CHAT, RESPONSES]),
        (f'{SYSTEM}\nprompt = "{{prompt}}!"', []),
    ],
)
def test_no_path_gets_round_a_fixed_prompt(proxy_for, lines, closed):
    proxy = proxy_for(chat=lines)
    paths = [CHAT, RESPONSES, IMAGES, EDITS]
    assert [path for path in paths if proxy(path, {}).status_code == 404] == closed


@pytest.mark.parametrize("text", ["waves", "{prompt} {0} %s \\1 $x", '"}, "n": 9'])
def test_the_visitors_text_goes_into_a_template_as_text(proxy_for, api, text):
    line = 'prompt = "A {die-cut} sticker of {prompt}, on white."'
    proxy = proxy_for(chat=line, art=line)
    for path, body, headers in [(IMAGES, DRAW, {}), (FAL, {}, RUN)]:
        proxy(path, body | {"prompt": text}, headers)
        assert api.received[-1].json["prompt"] == f"A {{die-cut}} sticker of {text}, on white."
        for odd in (None, 5, ["x"]):
            assert outcome(proxy(path, body | {"prompt": odd}, headers)) == (400, "invalid_request")


def test_fixed_fields_replace_the_visitors_and_are_priced(proxy_for, api):
    proxy = proxy_for(
        chat='fixed = { quality = "high", n = 2, temperature = 0.5, max_tokens = 9 }',
        art="fixed = { num_images = 3, image_size = { width = 2048, height = 2048 } }",
    )
    assert held(proxy(IMAGES, DRAW | {"quality": "max", "n": 1})) == 80
    assert api.received[-1].json == DRAW | {"quality": "high", "n": 2}
    assert held(proxy(FAL, {"prompt": "x", "num_images": 1}, RUN)) == 75
    assert api.received[-1].json["image_size"] == {"width": 2048, "height": 2048}

    response = proxy(CHAT, HELLO | {"max_completion_tokens": 9000, "n": 1, "temperature": 2})
    assert api.received[-1].json == HELLO | {"n": 2, "temperature": 0.5, "max_tokens": 9}
    assert 2 * 2 * 9 < held(response) - len(json.dumps(HELLO)) < 2 * 100
    proxy(RESPONSES, ASK | {"max_output_tokens": 100})
    assert api.received[-1].json["max_output_tokens"] == 9


def test_a_fixed_field_goes_only_to_the_paths_that_have_it(proxy_for, api):
    drawn = {"background": "transparent", "moderation": "auto", "response_format": "b64_json"}
    fixed = ", ".join(f'{name} = "{value}"' for name, value in drawn.items())
    edits = "models.e = { edit = 50 }"
    proxy = proxy_for(chat=f'fixed = {{ {fixed}, n = 1, input_fidelity = "high" }}\n{edits}')
    in_json = {"response_format": {"type": "json_object"}}
    for path, body, added in [
        (CHAT, HELLO | in_json, {"n": 1, "max_tokens": 100}),
        (RESPONSES, ASK, {"max_output_tokens": 100}),
        (IMAGES, DRAW, drawn | {"n": 1}),
        (EDITS, DRAW | {"model": "e"}, drawn | {"n": 1, "input_fidelity": "high"}),
    ]:
        proxy(path, body)
        assert api.received[-1].json == body | added

    proxy = proxy_for(chat='fixed = { response_format = { type = "json_object" } }')
    proxy(CHAT, HELLO | {"response_format": {"type": "text"}})
    assert api.received[-1].json.items() >= in_json.items()
    proxy(IMAGES, DRAW)
    assert api.received[-1].json == DRAW


EFFORT = {"effort": "high"}


@pytest.mark.parametrize(
    ("fixed", "path", "fields"),
    [
        ("tools = []", CHAT, {"functions": [{"name": "f"}]}),
        ("tools = []", RESPONSES, {"input": [{"type": "additional_tools", "tools": []}]}),
        ("tools = []", RESPONSES, {"input": [{"type": "tool_search_output", "tools": []}]}),
        ('tool_choice = "none"', CHAT, {"function_call": "auto"}),
        ('reasoning_effort = "low"', CHAT, {"reasoning": EFFORT}),
        ('reasoning.effort = "low"', CHAT, {"reasoning_effort": "high"}),
        (
            'reasoning.effort = "low"',
            RESPONSES,
            {"input": [{"type": "configuration_update", "reasoning": EFFORT}]},
        ),
        ('output_config.effort = "low"', MESSAGES, {"messages": [{"output_config": EFFORT}]}),
    ],
)
def test_a_fixed_field_cannot_be_set_another_way(proxy_for, fixed, path, fields):
    line, body = f"fixed = {{ {fixed} }}", {"model": "m"} | fields
    assert proxy_for()(path, body).status_code == 200
    assert outcome(proxy_for(chat=line, claude=line)(path, body)) == NOT_ALLOWED


def test_a_fixed_model_is_the_one_priced(proxy_for, api):
    assert held(proxy_for(chat='fixed = { model = "picture" }')(IMAGES, {"model": "m"})) == 40
    assert api.received[0].json["model"] == "picture"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('prompt = "A sticker"', "must have {prompt}"),
        ('system_file = "absent.txt"', "cannot be read"),
        ('system = "a"\nsystem_file = "apis.toml"', "Remove one"),
        ("fixed = { n = 0 }", "n to a whole number"),
        ("fixed = { max_tokens = 101 }", "from 1 to 100"),
        ('fixed = { model = "dear" }', "one of the table's models"),
        ("fixed = { messages = [] }", "Use `system`"),
        ("fixed = { seed = 2026-01-01 }", "no dates"),
        ("fixed = { top_p = nan }", "no dates, inf or nan"),
        ('headers = { Host = "a" }', "that the gateway does not set"),
        ('headers = { a = "b\\r\\nc: d" }', "one line"),
        ('clamp_output = "yes"', "true or false"),
    ],
)
def test_a_mistake_in_these_keys_stops_the_start(proxy_for, line, words):
    with pytest.raises(SettingsError) as caught:
        proxy_for(chat=line)
    assert words in str(caught.value)


LIMITS = [(CHAT, "max_tokens"), (RESPONSES, "max_output_tokens"), (MESSAGES, "max_tokens")]


def test_a_larger_output_limit_is_refused_by_name_or_lowered(proxy_for, api):
    strict = proxy_for()
    clamped = proxy_for(chat="clamp_output = true", claude="clamp_output = true")
    for path, name in LIMITS:
        refused = strict(path, {"model": "m", name: 64000})
        assert outcome(refused) == (400, "too_many_tokens")
        assert "clamp_output" in refused.json["message"]
        for asked, sent in [(64000, 100), (7, 7)]:
            clamped(path, {"model": "m", name: asked})
            assert api.received[-1].json[name] == sent


@pytest.mark.parametrize(
    ("most", "budget", "sent"),
    [(8000, 3000, 3000), (8000, 8000, 4000), (1025, 3000, 1024), (1024, 3000, None)],
)
def test_anthropics_thinking_budget_is_lowered_with_the_limit(proxy_of, api, most, budget, sent):
    proxy = proxy_of(
        f'[claude]\nkind = "anthropic"\nbase_url = "{api.url}"\nclamp_output = true\n'
        f"max_output_tokens = {most}\nmodels.m.each = 1"
    )
    thinking = {"type": "enabled", "budget_tokens": budget}
    response = proxy(MESSAGES, HELLO | {"max_tokens": 64000, "thinking": thinking})
    if sent is None:
        assert outcome(response) == (400, "too_many_tokens")
        assert "max_output_tokens" in response.json["message"]
    else:
        assert api.received[0].json["thinking"] == thinking | {"budget_tokens": sent}


@pytest.mark.parametrize(
    ("name", "key"), [("reasoning", "max_tokens"), ("thinking", "budget_tokens")]
)
def test_a_chats_budget_for_reasoning_cannot_pass_the_limit_or_the_hold(proxy_for, api, name, key):
    def body(budget):
        return HELLO | {"max_tokens": 1, name: {key: budget}}

    strict = proxy_for()
    assert held(strict(CHAT, body(90))) == len(json.dumps(body(90))) + 2 * 90
    assert outcome(strict(CHAT, body(101))) == (400, "too_many_tokens")
    assert outcome(strict(CHAT, body(-1))) == outcome(strict(CHAT, body("9")))
    assert outcome(strict(CHAT, body(-1))) == (400, "invalid_request")
    proxy_for(chat="clamp_output = true")(CHAT, body(9000))
    assert api.received[-1].json[name] == {key: 50}


def test_a_tables_headers_go_with_every_call_and_never_replace_its_key(proxy_for, api):
    line = 'headers = { "Anthropic-Version" = "2099-01-01", X-Title = "Shop", authorization = "x" }'
    proxy = proxy_for(chat=line, claude=line, cutout=line)
    for path in (CHAT, MESSAGES, CUTOUT):
        proxy(path, HELLO)
        sent = api.received[-1].headers
        assert (sent["anthropic-version"], sent["x-title"]) == ("2099-01-01", "Shop")
        assert sent["authorization"] == f"Bearer {KEY}"


def test_stream_options_can_be_left_out_for_a_server_that_rejects_them(proxy_for, api):
    body = HELLO | {"stream": True, "stream_options": {"include_usage": True}}
    proxy_for(chat="stream_usage = false")(CHAT, body)
    assert "stream_options" not in api.received[0].json
