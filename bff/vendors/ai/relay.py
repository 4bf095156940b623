"""Sends a call to its API, and passes the reply on, whole or as it arrives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from werkzeug import Response

from bff.billing.hold import Hold
from bff.context import RequestContext
from bff.replies import passed_on, when_finished
from bff.upstream.api import ApiFailure, check_status, logged_call
from bff.upstream.http import HttpClient
from bff.upstream.redaction import PASSED_HEADERS, passed_headers, redacted, spellings
from bff.upstream.reply import Reply, StreamingResponse
from bff.vendors.ai.meter import Meter
from bff.vendors.ai.stream import Stream

MAX_REPLY_BYTES = 16 * 1024 * 1024
OVERLOADED = 529  # Anthropic's status for a call that it did not start

_PASSED = (*PASSED_HEADERS, "Content-Disposition", "X-Fal-Request-Id")
# nginx would buffer a stream, and so would the compression in Next.js or Express.
_UNBUFFERED = {"X-Accel-Buffering": "no", "Cache-Control": "no-store, no-transform"}


@dataclass(frozen=True, repr=False)
class Call:
    """A request to an API. A provider builds it from checked values, and copies no header."""

    method: str
    url: str
    body: bytes | None
    credits: int = 0  # the most that it can cost
    headers: Mapping[str, str] = field(default_factory=dict)
    model: str | None = None  # for the call's record
    meter: Meter | None = None  # reads the usage in the reply; without one, the price is flat
    on_head: Callable[[Mapping[str, str], Hold], None] | None = None
    on_success: Callable[[Reply], None] | None = None  # given a whole 2xx reply
    max_reply_bytes: int = MAX_REPLY_BYTES
    secrets: Sequence[str] = ()  # sent with this call alone, and kept out of its reply


class Relay:
    """Sends one table's calls, with its key and headers."""

    def __init__(
        self, http: HttpClient, key: str | None, headers: Mapping[str, str], *, seconds: float
    ) -> None:
        self._http = http
        self._secrets = spellings(key)
        self._headers = headers
        self._seconds = seconds

    def send(self, context: RequestContext, call: Call, hold: Hold | None = None) -> Response:
        """Give the API's reply if it is a 2xx or the caller's own 4xx. Raises `ApiFailure`."""
        log_fields = context.log_fields | {"credits": call.credits}
        secrets = [*call.secrets, *self._secrets]
        with logged_call(context.route, log_fields) as logged:
            upstream = self._http.open(
                call.method,
                call.url,
                body=call.body,
                headers={**call.headers, **self._headers},
                timeout=self._seconds,
            )
            logged.answered(upstream.status)
            if hold and call.on_head:
                call.on_head(upstream.headers, hold)
            headers = passed_headers(upstream.headers, secrets, _PASSED)
            if _is_stream(upstream, call):
                stream = Stream(context, upstream, secrets)
                meter = call.meter
                body = stream.metered(meter, hold) if meter and hold else stream.as_it_is()
                response = passed_on(body, upstream.status, headers | _UNBUFFERED)
                when_finished(response, stream.close)
                return response
            reply = upstream.read(call.max_reply_bytes)

        if reply.status == OVERLOADED:
            cause = f"the API answered {OVERLOADED}"
            raise ApiFailure("upstream_unavailable", may_be_billed=False, cause=cause)
        check_status(reply.status, "Its operator must check the key that BFF_APIS names.")
        if reply.status < 300:
            if hold and call.meter:
                call.meter.read_whole(reply.json())
                call.meter.settle(hold)
            if call.on_success:
                call.on_success(reply)
        return passed_on(redacted(reply.body, secrets), reply.status, headers)


def _is_stream(upstream: StreamingResponse, call: Call) -> bool:
    if upstream.status not in (200, 201, 202) or call.on_success:
        return False
    media_type = upstream.headers.get("Content-Type", "").partition(";")[0].strip().lower()
    if media_type == "text/event-stream":
        return True
    is_of_use_only_whole = media_type.endswith(("/json", "+json")) or media_type[:6] == "image/"
    return not (call.meter or is_of_use_only_whole or "Content-Length" in upstream.headers)
