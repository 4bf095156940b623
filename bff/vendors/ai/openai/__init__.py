"""The `openai` kind: OpenAI's chat, responses and images, or any compatible server's."""

from typing import Any

from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal
from bff.settings import parsers
from bff.settings.gateway import Settings
from bff.url import hostname_of
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.language import LanguageProvider
from bff.vendors.ai.openai import fields as schema
from bff.vendors.ai.openai.meters import ChatMeter, ResponsesMeter
from bff.vendors.ai.provider import encoded
from bff.vendors.ai.relay import MAX_REPLY_BYTES, Call
from bff.vendors.ai.schema import MAX_COUNT, whole_number

LIMIT_NAMES = ("max_tokens", "max_completion_tokens")


class OpenAi(LanguageProvider):
    BASE_URL = "https://api.openai.com/v1"
    KEY_NAME = "OPENAI_API_KEY"
    MAX_COUNT = MAX_COUNT

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        usual = usual_limit_name(self.base_url)
        self._limit_name = config.text("max_tokens_field", parsers.one_of(*LIMIT_NAMES)) or usual
        self.paths = {
            "chat/completions": self._chat,
            "responses": self._responses,
            "images/generations": self._images,
        }

    def key_headers(self, key: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {key}"}

    def _chat(self, context: RequestContext, caller: Caller) -> Call:
        fields, price, input_tokens = self.read(context, schema.CHAT)
        limit = fields[self._limit_name] = self.take_output_limit(fields, *LIMIT_NAMES)
        credits = price.most(input_tokens, limit, whole_number(fields, "n", MAX_COUNT) or 1)
        options = fields.get("stream_options") or {}
        if fields.get("stream"):
            fields["stream_options"] = options | {"include_usage": True}
        meter = ChatMeter(price, shows_usage=options.get("include_usage") is True)
        url = f"{self.base_url}/chat/completions"
        return Call("POST", url, encoded(fields), credits, meter=meter)

    def _responses(self, context: RequestContext, caller: Caller) -> Call:
        fields, price, input_tokens = self.read(context, schema.RESPONSES)
        limit = fields["max_output_tokens"] = self.take_output_limit(fields, "max_output_tokens")
        # An earlier answer's reasoning is sent back by its id, and billed as input at its length.
        input_tokens += self.max_output * _reasoning_items(fields.get("input"))
        credits = price.most(input_tokens, limit, 1)
        url = f"{self.base_url}/responses"
        return Call("POST", url, encoded(fields), credits, meter=ResponsesMeter(price))

    def _images(self, context: RequestContext, caller: Caller) -> Call:
        fields, price, _ = self.read(context, schema.IMAGES)
        if price.each is None:
            raise Refusal(400, "model_not_allowed", "That model has no price for each image.")
        credits = price.each * (whole_number(fields, "n", MAX_COUNT) or 1)
        url = f"{self.base_url}/images/generations"
        return Call("POST", url, encoded(fields), credits, max_reply_bytes=4 * MAX_REPLY_BYTES)


def usual_limit_name(base_url: str) -> str:
    """OpenAI's newer models refuse the old name. Others may ignore the new, and have no limit."""
    is_openai = hostname_of(base_url).endswith((".openai.com", ".azure.com"))
    return "max_completion_tokens" if is_openai else "max_tokens"


def _reasoning_items(items: str | list[dict[str, Any]] | None) -> int:
    return sum(item.get("type") == "reasoning" for item in items) if isinstance(items, list) else 0
