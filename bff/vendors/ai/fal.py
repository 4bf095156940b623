"""The `fal` kind. Its client sends every call to one address, and names the real one in a header.

That header only picks among the table's models and the caller's own requests. The address that is
called is always built here.
"""

import re
from contextlib import ExitStack
from functools import partial
from math import prod

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.idempotency import digest
from bff.billing.periods import DAY_SECONDS
from bff.body import invalid
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal, StoreError
from bff.replies import when_finished
from bff.settings.gateway import Settings
from bff.settings.limits import for_each_caller, parse_rates
from bff.upstream.api import ApiFailure
from bff.upstream.reply import Reply
from bff.vendors.ai.config import ProviderConfig
from bff.vendors.ai.fixed import PromptTemplate, read_fixed
from bff.vendors.ai.provider import Provider, encoded, read_fields
from bff.vendors.ai.refusals import no_such_path
from bff.vendors.ai.relay import Call
from bff.vendors.ai.retries import RetryGuard, UnmarkedRetryGuard
from bff.vendors.ai.schema import MAX_COUNT, Inspection, Record, only, whole_number

QUEUE_URL = "https://queue.fal.run"
OWNED_SECONDS = DAY_SECONDS
MEGAPIXEL = 1024 * 1024  # many models bill for each
RETRIED = (429, 502, 503, 504)  # by fal's client, whatever a header says
MULTIPLIERS = ("num_images", "num_outputs", "num_samples", "num_videos", "max_images", "batch_size")

_FOLLOW_UP_RATES = for_each_caller(parse_rates("1200/minute"))  # the client polls twice a second
_SEGMENT = r"[A-Za-z0-9_-][A-Za-z0-9_.-]*"
_REQUEST_ID = r"[A-Za-z0-9_-]{1,128}"
_FOLLOW_UP = re.compile(rf"(.+)/requests/({_REQUEST_ID})(|/status|/status/stream|/cancel)")
_named_size = only(
    "square_hd", "square", "portrait_4_3", "portrait_16_9", "landscape_4_3", "landscape_16_9"
)


def _image_size(size: object, path: str, seen: Inspection) -> None:
    if isinstance(size, dict) and size.keys() == {"width", "height"}:
        pixels = prod(whole_number(size, side) or MEGAPIXEL + 1 for side in size)
        if pixels <= MEGAPIXEL:
            return
    _named_size(size, path, seen)


INPUT = Record(
    "prompt negative_prompt seed num_images guidance_scale aspect_ratio output_format sync_mode",
    image_size=_image_size,
    enable_safety_checker=only(True),
)


class Fal(Provider):
    """Proxies fal's runs, streams and queue, at a flat price for each result."""

    BASE_URL = "https://fal.run"
    KEY_NAME = "FAL_KEY"
    MAX_COUNT = MAX_COUNT

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        self._queue_url = config.address("queue_url", QUEUE_URL)
        self.prices = config.prices("models", _endpoint, example="fal-ai/flux/dev")
        self._template = PromptTemplate(config)
        self._fixed = read_fixed(config, counts=dict.fromkeys(MULTIPLIERS, MAX_COUNT))

    def key_headers(self, key: str) -> dict[str, str]:
        return {"Authorization": f"Key {key}"}

    def unretried_status(self, context: RequestContext, status: int) -> int:
        return 500 if status in RETRIED else super().unretried_status(context, status)

    def retry_guard_for(self, context: RequestContext, call: Call) -> RetryGuard | None:
        can_tell = (
            "bff.when_gone" in context.environ and "HTTP_IDEMPOTENCY_KEY" not in context.environ
        )
        return UnmarkedRetryGuard(self.services.store, context, call) if can_tell else None

    def serve(self, context: RequestContext) -> Response:
        address, _, query = context.environ.get("HTTP_X_FAL_TARGET_URL", "").partition("?")
        if not address:
            raise no_such_path("fal's client, which names its call in x-fal-target-url")
        is_queued = address.startswith(f"{QUEUE_URL}/")
        path = address.removeprefix(f"{QUEUE_URL if is_queued else self.BASE_URL}/")
        if context.subpath or path == address:
            raise no_such_path(f"calls to {self.BASE_URL} and {QUEUE_URL}")
        if is_queued and (match := _FOLLOW_UP.fullmatch(path)):
            return self._follow_up(context, match, query)
        _require(context, "POST")
        _refuse_query(query)
        return self.pay(context, partial(self._start, path, is_queued))

    def _start(self, path: str, is_queued: bool, context: RequestContext, caller: Caller) -> Call:
        model = path if is_queued or path in self.prices else path.removesuffix("/stream")
        price = self.price_of(model)
        fields, _ = read_fields(context, optional=True)
        fields = {name: value for name, value in fields.items() if name not in self._fixed}
        INPUT(fields, "", Inspection(self.listed))
        fields |= self._fixed
        self._template.fill(fields)
        count = prod(whole_number(fields, name, MAX_COUNT) or 1 for name in MULTIPLIERS)
        if count > MAX_COUNT:
            raise invalid(f"One call may ask for {MAX_COUNT} results at most.")
        url = f"{self._queue_url if is_queued else self.base_url}/{path}"
        on_success = partial(self._note_owner, caller, _app_of(model)) if is_queued else None
        credits = price.most(0, 0, count)
        return Call("POST", url, encoded(fields), credits, model=model, on_success=on_success)

    def _note_owner(self, caller: Caller, app: str, reply: Reply) -> None:
        request_id = reply.json().get("request_id")
        if not isinstance(request_id, str) or not re.fullmatch(_REQUEST_ID, request_id):
            cause = "the queue gave no request_id"
            raise ApiFailure("upstream_error", may_be_billed=True, cause=cause)
        try:
            self.services.store.remember(
                self._owner_key(caller, app, request_id), "1", OWNED_SECONDS
            )
        except StoreError as error:  # as a 503, it would be submitted and billed again
            cause = f"the request's owner could not be stored: {error}"
            raise ApiFailure("upstream_error", may_be_billed=True, cause=cause) from None

    def _follow_up(self, context: RequestContext, match: re.Match[str], query: str) -> Response:
        """Relay a status, result or cancel call. It is free, and only for the caller who paid."""
        app, request_id, action = match.groups()
        method = _require(context, "PUT" if action == "/cancel" else "GET")
        if query not in ("logs=0", "logs=1"):
            _refuse_query(query)
        caller, services = self.admit(context), self.services
        rates_name = f"{self.policy.name}/requests"
        services.limiter.admit(rates_name, _FOLLOW_UP_RATES, caller, context.guest_address)
        if services.store.recall(self._owner_key(caller, app, request_id)) is None:
            raise Refusal(404, "not_found", "You have no such request.")
        url = f"{self._queue_url}/{match[0]}{query and f'?{query}'}"
        with ExitStack() as running:
            running.enter_context(services.paid_calls.concurrency)
            response = self.relay.send(context, Call(method, url, b"" if method == "PUT" else None))
            if response.is_streamed:
                when_finished(response, running.pop_all().close)
            return response

    def _owner_key(self, caller: Caller, app: str, request_id: str) -> str:
        return f"queued:{digest(self.name, caller.id, app, request_id)}"


def _endpoint(name: str) -> str:
    if not re.fullmatch(f"{_SEGMENT}(/{_SEGMENT})+", name):
        raise ValueError("must be an endpoint's id, such as fal-ai/flux/dev")
    return name


def _app_of(endpoint: str) -> str:
    """What a follow-up names: `fal-ai/flux`, for `fal-ai/flux/dev`."""
    segments = endpoint.split("/")
    return "/".join(segments[: 3 if segments[0] in ("workflows", "comfy") else 2])


def _require(context: RequestContext, method: str) -> str:
    if context.request.method != method:
        raise MethodNotAllowed([method, "OPTIONS"], f"Use {method} for this call.")
    return method


def _refuse_query(query: str) -> None:
    if query:
        message = "The call may have no query, and so no webhook. Poll for its result."
        raise Refusal(400, "field_not_allowed", message)
