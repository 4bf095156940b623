"""The `openai` kind: OpenAI's chat, responses and images, or any compatible server's."""

from typing import Any

from bff.billing.model_prices import TOKEN_KEYS, Price
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal
from bff.settings import parsers
from bff.settings.gateway import Settings
from bff.url import hostname_of
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.fixed import PromptTemplate
from bff.vendors.ai.language import LanguageProvider
from bff.vendors.ai.meter import inside
from bff.vendors.ai.openai import fields as schema
from bff.vendors.ai.openai.forms import File, encoded_form, read_form
from bff.vendors.ai.openai.meters import ChatMeter, ImagesMeter, ResponsesMeter
from bff.vendors.ai.openai.stored_items import StoredItems
from bff.vendors.ai.provider import Pricer, encoded, read_fields
from bff.vendors.ai.relay import MAX_REPLY_BYTES, Call
from bff.vendors.ai.schema import MAX_COUNT, Inspection, whole_number

LIMIT_NAMES = ("max_tokens", "max_completion_tokens")
OTHER_SERVERS_EXTRA_TOKENS = 400  # their chat templates have been seen to add 360

_LANGUAGE_FIELDS = schema.CHAT.known.keys() | schema.RESPONSES.known.keys()
_IMAGE_FIELDS = schema.EDITS.known.keys()
# Both kinds of path have these fields, with other meanings. Only the image paths take text there.
_TEXT_FOR_IMAGES = ("background", "moderation", "response_format")


class OpenAi(LanguageProvider):
    """Proxies OpenAI's API, or a server that speaks it."""

    BASE_URL = "https://api.openai.com/v1"
    KEY_NAME = "OPENAI_API_KEY"
    MAX_COUNT = MAX_COUNT
    PRICE_KEYS = (*TOKEN_KEYS, "edit")

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        usual = usual_limit_name(self.base_url)
        self._limit_name = config.text("max_tokens_field", parsers.one_of(*LIMIT_NAMES)) or usual
        self._asks_for_usage = config.flag("stream_usage", default=True)
        self._template = PromptTemplate(config)
        self.usual_extra_tokens = 0 if _is_openai(self.base_url) else OTHER_SERVERS_EXTRA_TOKENS
        # The API refuses a field on a path that does not have it.
        fixed = self.fixed.items()
        self._chat_fixed = {n: v for n, v in fixed if not _is_only_for_images(n, v)}
        self._responses_fixed = {n: v for n, v in self._chat_fixed.items() if n != "n"}
        self._edits_fixed = {n: v for n, v in fixed if not _is_only_for_language(n, v)}
        self._images_fixed = {n: v for n, v in self._edits_fixed.items() if n != "input_fidelity"}

        # A path without a prompt of the shop's would be a way round the one that it has set.
        paths: dict[str, Pricer] = {}
        if self.system.text or not self._template.text:
            paths |= {"chat/completions": self._chat, "responses": self._responses}
        if self._template.text or not self.system.text:
            paths["images/generations"] = self._generate_images
            paths["images/edits"] = self._edit_images
        self.paths = paths

    def key_headers(self, key: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {key}"}

    def is_open_chat(self) -> bool:
        return super().is_open_chat() and self._template.text is None

    def _chat(self, context: RequestContext, caller: Caller) -> Call:
        request = self.read(context, schema.CHAT, self._chat_fixed)
        fields = request.fields
        messages = fields.get("messages") or []
        self.system.refuse_others(fields, None, messages)
        if self.system.text:
            fields["messages"] = [{"role": "system", "content": self.system.text}, *messages]
        input_tokens = self.input_tokens(request)

        limit = fields[self._limit_name] = self.take_output_limit(fields, *LIMIT_NAMES)
        output_tokens = max(limit, self._limit_reasoning(fields))
        options = fields.get("stream_options")
        shows_usage = inside(options, "include_usage") is True or not self._asks_for_usage
        if not self._asks_for_usage:
            fields.pop("stream_options", None)
        elif fields.get("stream"):
            fields["stream_options"] = (options or {}) | {"include_usage": True}
        count = whole_number(fields, "n", MAX_COUNT) or 1
        pricing = self.pricing(context, request.model, request.price, count)
        return Call(
            "POST",
            f"{self.base_url}/chat/completions",
            encoded(fields),
            pricing.hold(input_tokens, output_tokens),
            model=request.model,
            meter=ChatMeter(pricing, shows_usage=shows_usage),
        )

    def _limit_reasoning(self, fields: dict[str, Any]) -> int:
        """Keep any budget for reasoning within `max_output_tokens`, and return the largest.

        Some servers raise the output limit to fit a larger budget.
        """
        largest = 0
        for name, key in schema.REASONING_BUDGETS.items():
            budget = inside(fields.get(name), key)
            if name in self.listed or name in self.fixed:  # the shop's own choice
                largest = max(largest, budget if type(budget) is int else 0)
            elif budget is not None and budget != 0:
                asked = whole_number(fields[name], key) or 0
                allowed = self.allowed_output(f"{name}.{key}", asked)
                if allowed < asked:
                    allowed = fields[name][key] = max(1, allowed // 2)  # the rest is for the answer
                largest = max(largest, allowed)
        return largest

    def _responses(self, context: RequestContext, caller: Caller) -> Call:
        request = self.read(context, schema.RESPONSES, self._responses_fixed)
        fields = request.fields
        self.system.refuse_others(fields, "instructions", _messages_in(fields.get("input")))
        if self.system.text:
            visitors = fields.get("instructions")
            fields["instructions"] = self.system.text + (f"\n\n{visitors}" if visitors else "")
        items = StoredItems(self.services.store, self.name, caller)
        if_unknown = self.max_output if "item_reference" in self.listed else None
        input_tokens = self.input_tokens(request)
        input_tokens += items.tokens_of(request.seen.stored_items, if_unknown=if_unknown)

        limit = fields["max_output_tokens"] = self.take_output_limit(fields, "max_output_tokens")
        if not self._asks_for_usage:
            fields.pop("stream_options", None)
        pricing = self.pricing(context, request.model, request.price)
        keep = None if fields.get("store") is False else items.keep
        return Call(
            "POST",
            f"{self.base_url}/responses",
            encoded(fields),
            pricing.hold(input_tokens, limit),
            model=request.model,
            meter=ResponsesMeter(pricing, limit, keep),
        )

    def _generate_images(self, context: RequestContext, caller: Caller) -> Call:
        return self._images(context, read_fields(context)[0], None, is_edit=False)

    def _edit_images(self, context: RequestContext, caller: Caller) -> Call:
        if context.request.mimetype == "multipart/form-data":
            return self._images(context, *read_form(context.request), is_edit=True)
        return self._images(context, read_fields(context)[0], None, is_edit=True)

    def _images(
        self,
        context: RequestContext,
        sent: dict[str, Any],
        files: list[File] | None,
        *,
        is_edit: bool,
    ) -> Call:
        """Check and price a request for images. `files` is None if it came as JSON."""
        fixed = self._edits_fixed if is_edit else self._images_fixed
        fields = {name: value for name, value in sent.items() if name not in fixed}
        model: Any = fixed.get("model", fields.get("model"))
        price = self.price_of(model)
        each = price.edit if is_edit else price.flat
        if each is None:
            which = "`edit` price" if is_edit else "price for each image"
            raise Refusal(400, "model_not_allowed", f"That model has no {which}.")
        seen = Inspection(self.listed)
        (schema.EDITS if is_edit else schema.IMAGES)(fields, "", seen)
        uploaded = sum(file.part != "mask" for file in files or ())
        self.complete(fields, fixed, images=seen.images + uploaded)
        self._template.fill(fields)

        count = whole_number(fields, "n", MAX_COUNT) or 1
        pricing = self.pricing(context, model, Price(each=each), count)
        if files is None:
            body, content_type = encoded(fields), "application/json"
        else:
            body, content_type = encoded_form(fields, files)
        return Call(
            "POST",
            f"{self.base_url}/{context.subpath}",
            body,
            pricing.hold(),
            {"Content-Type": content_type},
            model=model,
            meter=None if fields.get("stream") else ImagesMeter(pricing),
            max_reply_bytes=4 * MAX_REPLY_BYTES,
        )


def usual_limit_name(base_url: str) -> str:
    """The name under which this server takes a chat's output limit.

    OpenAI's newer models refuse the old name. Other servers may ignore the new one.
    """
    return "max_completion_tokens" if _is_openai(base_url) else "max_tokens"


def _is_openai(base_url: str) -> bool:
    return hostname_of(base_url).endswith((".openai.com", ".azure.com"))


def _is_only_for_images(name: str, value: object) -> bool:
    if name in _TEXT_FOR_IMAGES:
        return isinstance(value, str)
    return name in _IMAGE_FIELDS - _LANGUAGE_FIELDS


def _is_only_for_language(name: str, value: object) -> bool:
    if name in _TEXT_FOR_IMAGES:
        return not isinstance(value, str)
    return name in _LANGUAGE_FIELDS - _IMAGE_FIELDS


def _messages_in(items: str | list[dict[str, Any]] | None) -> list[dict[str, Any]]:
    """The input items that have a role, or ought to."""
    return list(filter(_needs_role, items)) if isinstance(items, list) else []


def _needs_role(item: dict[str, Any]) -> bool:
    if item.get("role") is not None:
        return True
    if schema.is_reference(item):
        return item.get("content") is not None  # a server may read that, and ignore the id
    return (item.get("type") or "message") == "message"
