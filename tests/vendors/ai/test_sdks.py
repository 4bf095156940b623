"""The vendors' own packages, through `bff serve`, against the stand-ins."""

import json
import secrets
import subprocess
import threading
from pathlib import Path

import anthropic
import openai
import pydantic
import pytest

from bff.sandbox.model import DESCRIPTION
from bff.sandbox.standin import Reply, json_reply
from bff.sandbox.vendors import Vendors
from rig.machine import program
from rig.node import installed
from rig.processes import environment
from tests.support.serving import Server
from tests.support.shop import SETTINGS, as_user, token_for
from tests.vendors.ai.support import ROOMY

HI = [{"role": "user", "content": "Hi"}]
ASK = {"model": "small-model", "max_tokens": 50, "messages": HI}
SCHEMA = {"type": "object", "properties": {"size": {"type": "integer"}}}


class Design(pydantic.BaseModel):
    title: str


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sdks")
    with Vendors() as vendors:
        settings = SETTINGS | ROOMY | vendors.api_settings(directory / "apis.toml")
        tables = Path(settings["BFF_APIS"])  # these callers send their own system prompts
        tables.write_text(tables.read_text().replace("clamp_output = true", 'fields = ["system"]'))
        settings |= {"BFF_BUDGET_PENNILESS": "0/day", "BFF_STORE_TIMEOUT": 20}
        with Server(directory, settings) as server:
            yield server, vendors
            assert not server.events("fault") + server.events("hold_exceeded")


class User:
    """A new caller, with each Python SDK."""

    def __init__(self, server, vendors):
        self.server, self.vendors, self.id = server, vendors, secrets.token_hex(4)
        self.token = token_for(self.id)
        self.openai = openai.OpenAI(base_url=f"{server.url}/api/proxy/chat", api_key=self.token)
        self.anthropic = anthropic.Anthropic(
            base_url=f"{server.url}/api/proxy/messages", api_key=self.token
        )
        vendors.openai.bills.clear()
        vendors.anthropic.bills.clear()

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.openai.close()
        self.anthropic.close()

    @property
    def spent(self):
        return self.server.get("/api/usage", headers=as_user(self.id)).json()["today"]["credits"]

    @property
    def billed(self):
        """By the stand-ins' own count, at the prices in their file."""
        bills = self.vendors.openai.bills + self.vendors.anthropic.bills
        return sum(-(-(input + 10 * output) // 1000) for input, output in bills)

    @property
    def refusals(self):
        lines = self.server.events("refusal")
        return [line["code"] for line in lines if line.get("caller") == f"user:{self.id}"]

    def calls(self, **changes):
        yield lambda: self.openai.chat.completions.create(**ASK | changes)
        yield lambda: self.anthropic.messages.create(**ASK | changes)


@pytest.fixture
def user(running):
    with User(*running) as user:
        yield user


@pytest.mark.filterwarnings("ignore:Pydantic serializer")  # the SDK, on its own parsed message
def test_openais_chat(user):
    chat, messages = user.openai.chat.completions, [{"role": "system", "content": "Be brief"}, *HI]
    ask = {"model": "small-model", "messages": messages}
    messages += [chat.create(**ask).choices[0].message.model_dump(), *HI]
    pieces = [chunk.choices[0].delta.content or "" for chunk in chat.create(**ask, stream=True)]
    assert "".join(pieces) == DESCRIPTION

    message = chat.parse(**ask, response_format=Design).choices[0].message
    assert message.parsed == Design(title="sample")
    messages += [message, *HI]
    with chat.stream(**ask, tools=[openai.pydantic_function_tool(Design)]) as stream:
        message = stream.get_final_completion().choices[0].message
    messages += [message, {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": ""}]
    assert chat.create(**ask).choices[0].message.content == DESCRIPTION
    assert user.spent == user.billed >= 5


def test_openais_responses_and_images(user):
    responses, items = user.openai.responses, [*HI]
    ask = {"model": "small-model", "instructions": "Be brief", "input": items}
    parsed = responses.parse(**ask, text_format=Design)
    assert parsed.output_parsed == Design(title="sample")
    items += [*parsed.output, *HI]
    tool = {"type": "function", "name": "f", "parameters": SCHEMA, "strict": True}
    [call] = responses.create(**ask, tools=[tool]).output
    items += [call, {"type": "function_call_output", "call_id": call.call_id, "output": "ok"}]
    with responses.stream(**ask, tools=[tool]) as stream:
        assert stream.get_final_response().output_text == DESCRIPTION
    assert len(user.openai.images.generate(model="image-model", prompt="waves", n=2).data) == 2
    assert user.spent == user.billed + 4


def test_anthropics_messages(user):
    client, messages = user.anthropic.messages, [*HI]
    ask = ASK | {"system": "Be brief", "messages": messages}
    with client.stream(**ask) as stream:
        assert "".join(stream.text_stream) == DESCRIPTION
        messages += [{"role": "assistant", "content": stream.get_final_message().content}, *HI]
    parsed = client.parse(**ask, output_format=Design)
    assert parsed.parsed_output == Design(title="sample")
    messages += [{"role": "assistant", "content": parsed.content}, *HI]
    tools = [{"name": "f", "input_schema": SCHEMA}]
    [call] = client.create(**ask, tools=tools).content
    result = {"type": "tool_result", "tool_use_id": call.id, "content": "ok"}
    messages += [{"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
    assert client.create(**ask, tools=tools).content[0].text == DESCRIPTION
    assert user.spent == user.billed >= 4


def test_a_refusal_is_shown_and_a_spent_budget_is_not_waited_for(user):
    user.openai.api_key = user.anthropic.api_key = token_for(user.id, tier="penniless")
    for call in user.calls(max_tokens=201):
        with pytest.raises((openai.BadRequestError, anthropic.BadRequestError), match="200 at"):
            call()
    for call in user.calls(stream=True):
        with pytest.raises((openai.RateLimitError, anthropic.RateLimitError), match="Your budget"):
            call()
    assert user.refusals == ["too_many_tokens"] * 2 + ["budget_exceeded"] * 2


def answer_with(user, monkeypatch, answer):
    """Gives the list of the requests that the stand-ins then get."""
    received = []
    for stand_in in (user.vendors.openai, user.vendors.anthropic):
        monkeypatch.setattr(stand_in, "answer", lambda sent: received.append(sent) or answer())
    return received


def test_a_charged_failure_is_not_retried(user, monkeypatch):
    received = answer_with(user, monkeypatch, lambda: json_reply(500, {}))
    for call in user.calls():
        with pytest.raises((openai.InternalServerError, anthropic.InternalServerError)):
            call()
    assert (len(received), user.refusals) == (2, ["upstream_error"] * 2)


def test_a_retry_after_the_sdks_own_time_out_is_not_billed(user, monkeypatch):
    released = threading.Event()
    received = answer_with(user, monkeypatch, lambda: released.wait(60) and json_reply(200, {}))
    with pytest.raises(openai.ConflictError, match="earlier try"):
        user.openai.with_options(max_retries=9).chat.completions.create(**ASK, timeout=0.5)
    released.set()
    assert (len(received), user.spent) == (1, 2)  # one hold


def test_a_broken_stream_raises(user, monkeypatch):
    cut_short = Reply(200, b": nothing more\n\n", {"Content-Type": "text/event-stream"})
    answer_with(user, monkeypatch, lambda: cut_short)
    for call in user.calls(stream=True):
        with pytest.raises((openai.APIError, anthropic.APIError), match="failed to answer"):
            list(call())


def test_the_javascript_packages(user):
    script = installed(Path(__file__).with_name("node")) / "sdks.js"
    penniless = token_for("no-one", tier="penniless")
    command = [program("node"), script, user.server.url, user.token, penniless]
    run = subprocess.run(command, env=environment({}), capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    seen = json.loads(run.stdout)

    assert seen["texts"] == [DESCRIPTION] * 8
    assert seen["images"] == [2, 1, 1, 1]
    for failures, status, words in [
        (seen["refused"], 400, "model is not allowed"),
        (seen["overBudget"], 429, "Your budget"),
        ([seen["webhook"]], 400, "webhook"),
        ([seen["anothers"]], 404, "no such request"),
    ]:
        assert {(f["status"], words in f["message"]) for f in failures} == {(status, True)}
    assert user.spent == user.billed + 2 * user.vendors.fal.billed_images
