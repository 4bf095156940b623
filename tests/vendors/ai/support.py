"""A file of APIs for a scripted server, and the requests and replies that tests send through it."""

import json

from tests.support.scripted import reply

KEY = "sk-proxy/9f2c7a1e5b3d8046"
CHAT, RESPONSES = "/api/proxy/chat/chat/completions", "/api/proxy/chat/responses"
IMAGES, MESSAGES = "/api/proxy/chat/images/generations", "/api/proxy/claude/v1/messages"
EDITS = "/api/proxy/chat/images/edits"
FAL, CUTOUT = "/api/proxy/art", "/api/proxy/cutout/remove"
HELLO = {"model": "m", "messages": [{"role": "user", "content": "Hello"}]}
DONE = b"data: [DONE]\n\n"
END = b"0\r\n\r\n"

ROOMY = dict.fromkeys(
    ["BFF_BUDGET_USER", "BFF_SPEND_CAP", "BFF_LIMIT_GENERATE_USER"], "100000000/day"
)
ROOMY_IN_MONEY = ROOMY | dict.fromkeys(["BFF_BUDGET_USER", "BFF_SPEND_CAP"], "100000 USD/day")
ROOMY_IN_MONEY["BFF_GENERATE_PRICES"] = "default=1 USD"

# A token of input is 1 credit, and one of output is 2.
TABLES = """
[chat]
kind = "openai"
base_url = "{url}/v1"
key = "VENDOR_KEY"
max_output_tokens = 100
models.m = {{ input = 1_000_000, output = 2_000_000, extra_input_tokens = 0 }}
models.picture = {{ each = 40 }}
{chat}

[claude]
kind = "anthropic"
base_url = "{url}"
key = "VENDOR_KEY"
max_output_tokens = 100
models.m = {{ input = 1_000_000, output = 2_000_000 }}
{claude}

[art]
kind = "fal"
base_url = "{url}/run"
queue_url = "{url}/queue"
key = "VENDOR_KEY"
models."fal-ai/flux/dev" = {{ each = 25 }}
{art}

[cutout]
kind = "http"
base_url = "{url}/base"
key = "VENDOR_KEY"
routes."POST /remove" = {{ each = 5 }}
{cutout}
"""


def settings_for(url, directory, **lines):
    """`lines` are added to the tables of those names."""
    file = directory / "apis.toml"
    blank = dict.fromkeys(["chat", "claude", "art", "cutout"], "")
    file.write_text(TABLES.format(url=url, **blank | lines), "utf-8")
    return ROOMY | {"BFF_APIS": str(file), "VENDOR_KEY": KEY}


def held(response):
    return int(response.headers["BFF-Held"])


def event(value):
    return f"data: {json.dumps(value)}\n\n".encode()


def word(text):
    return event({"choices": [{"index": 0, "delta": {"content": text}}], "usage": None})


def usage(input, output, **more):
    return {"usage": {"prompt_tokens": input, "completion_tokens": output, **more}}


def usage_event(input, output):
    return event({"choices": [], **usage(input, output)})


def stream_head(content_type="text/event-stream"):
    return reply(
        200, b"", Content_Type=content_type, Content_Length=None, Transfer_Encoding="chunked"
    )


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def stream(*pieces, content_type="text/event-stream", ending=END):
    return [stream_head(content_type), *map(chunk, pieces), ending]


def to_fal(target):
    return {"x-fal-target-url": target}
