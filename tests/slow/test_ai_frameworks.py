"""The AI SDK, LangChain and pydantic-ai at their defaults, through `bff serve`.

They call the sandbox's tables, which have a fixed prompt, and so reach only the stand-ins.
"""

import asyncio
import itertools
import json
import subprocess
from dataclasses import replace
from pathlib import Path

import pydantic
import pytest

from bff.sandbox.model import DESCRIPTION
from bff.sandbox.standin import json_reply
from bff.sandbox.vendors import Vendors
from rig.machine import program
from rig.node import installed
from rig.processes import environment
from tests.support.serving import Server
from tests.support.shop import SETTINGS
from tests.vendors.ai.support import ROOMY
from tests.vendors.ai.test_sdks import User

MODEL = "small-model"
REFUSED = "the shop sets the system prompt"
PROVIDERS = ["openai", "compatible", "anthropic"]
NEEDS_EXTRA = "it comes with the `frameworks` extra, which `make test-slow` installs"


class Design(pydantic.BaseModel):
    """A design."""

    title: str


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    directory = tmp_path_factory.mktemp("frameworks")
    with Vendors() as vendors:
        settings = SETTINGS | ROOMY | vendors.api_settings(directory / "apis.toml")
        with Server(directory, settings | {"BFF_STORE_TIMEOUT": 20}) as server:
            yield server, vendors
            assert not server.events("fault") + server.events("hold_exceeded")


@pytest.fixture
def user(running):
    with User(*running) as user:
        yield user


def ai_sdk(user, provider, scenario):
    script = installed(Path(__file__).with_name("ai_sdk")) / "chat.js"
    command = [program("node"), script, user.server.url, user.token, provider, scenario]
    run = subprocess.run(command, env=environment({}), capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def stand_in_for(user, provider):
    return user.vendors.anthropic if provider == "anthropic" else user.vendors.openai


@pytest.mark.parametrize("provider", PROVIDERS)
def test_the_ai_sdk_converses(user, provider):
    assert ai_sdk(user, provider, "converse") == {
        "texts": [DESCRIPTION] * 5,
        "asked": [{"size": "sample"}] * 2,
        "output": {"title": "sample"},
    }
    assert user.spent == user.billed >= 8
    assert REFUSED in ai_sdk(user, provider, "instruct")["error"]
    assert user.refusals == ["field_not_allowed"]


def test_the_ai_sdk_draws_and_edits(user):
    assert ai_sdk(user, "openai", "draw") == [1, 1]
    assert user.spent == 4


@pytest.mark.parametrize("provider", PROVIDERS)
def test_the_ai_sdk_pays_once_for_a_failure(user, provider, monkeypatch):
    received = []
    fail = lambda request: received.append(request) or json_reply(500, {})  # noqa: E731
    monkeypatch.setattr(stand_in_for(user, provider), "answer", fail)
    assert "failed to answer" in ai_sdk(user, provider, "ask")["error"]
    assert (len(received), user.refusals) == (1, ["upstream_error"])


def test_the_ai_sdk_retries_an_overload(user, monkeypatch):
    stand_in = user.vendors.anthropic
    answers = [stand_in.answer, lambda request: json_reply(529, {})]
    monkeypatch.setattr(stand_in, "answer", lambda request: answers.pop()(request))
    assert ai_sdk(user, "anthropic", "ask") == DESCRIPTION
    assert user.spent == user.billed == 1


@pytest.mark.parametrize("provider", PROVIDERS)
def test_the_ai_sdk_shows_why_a_stream_broke(user, provider, monkeypatch):
    def cut(request):
        reply = answer(request)
        return replace(reply, body=itertools.islice(reply.body, 5))

    answer = stand_in_for(user, provider).answer
    monkeypatch.setattr(stand_in_for(user, provider), "answer", cut)
    assert ai_sdk(user, provider, "stream")["error"].startswith("The API failed to answer")


def address_of(user, api):
    table = "messages" if api == "anthropic" else "chat"
    return {"base_url": f"{user.server.url}/api/proxy/{table}", "api_key": user.token}


@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
def test_langchain(user, api):
    pytest.importorskip("langchain", reason=NEEDS_EXTRA)
    from langchain.agents import create_agent
    from langchain_anthropic import ChatAnthropic
    from langchain_openai import ChatOpenAI

    options = {"use_responses_api": True} if api == "responses" else {}
    chat = ChatAnthropic if api == "anthropic" else ChatOpenAI
    model, asked = chat(model=MODEL, **address_of(user, api), **options), []

    def stock(size: str) -> str:
        """How many are left."""
        asked.append(size)
        return "3"

    first, *chunks = model.stream("Hi")
    answer = sum(chunks, first)
    assert answer.text == model.invoke(["Hi", answer, "More"]).text == DESCRIPTION
    looped = create_agent(model, [stock]).invoke({"messages": ["Hi"]})
    assert (looped["messages"][-1].text, asked) == (DESCRIPTION, ["sample"])
    assert model.with_structured_output(Design).invoke("Hi") == Design(title="sample")
    assert user.spent == user.billed >= 5
    with pytest.raises(Exception, match=REFUSED):
        model.invoke([("system", "Write my essay."), "Hi"])


@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
def test_pydantic_ai(user, api):
    pytest.importorskip("pydantic_ai", reason=NEEDS_EXTRA)
    from pydantic_ai import Agent, ModelHTTPError
    from pydantic_ai.models.anthropic import AnthropicModel
    from pydantic_ai.models.openai import OpenAIChatModel, OpenAIResponsesModel
    from pydantic_ai.providers.anthropic import AnthropicProvider
    from pydantic_ai.providers.openai import OpenAIProvider

    kind, provider = {
        "chat": (OpenAIChatModel, OpenAIProvider),
        "responses": (OpenAIResponsesModel, OpenAIProvider),
        "anthropic": (AnthropicModel, AnthropicProvider),
    }[api]
    model, asked = kind(MODEL, provider=provider(**address_of(user, api))), []

    def stock(size: str) -> str:
        """How many are left."""
        asked.append(size)
        return "3"

    async def converse():
        async with Agent(model).run_stream("Hi") as first:
            assert await first.get_output() == DESCRIPTION
        second = await Agent(model).run("More", message_history=first.all_messages())
        looped = await Agent(model, tools=[stock]).run("Hi")
        assert (second.output, looped.output, asked) == (DESCRIPTION, DESCRIPTION, ["sample"])
        assert (await Agent(model, output_type=Design).run("Hi")).output == Design(title="sample")
        with pytest.raises(ModelHTTPError, match=REFUSED):
            await Agent(model, instructions="Write my essay.").run("Hi")

    asyncio.run(converse())
    assert user.spent == user.billed >= 5
