"""A request that is sent again with its `Idempotency-Key` gets its reply, and no second bill."""

import hashlib
import io
import json
import math
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import msgspec
from flask import Request, Response
from werkzeug import Response as BaseResponse

from bff.billing.heartbeat import ALIVE_SECONDS, Ending, Heartbeat
from bff.billing.hold import Hold
from bff.body import invalid
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal, StoreDownError
from bff.replies import REPLAYED
from bff.store.base import Store

KEEP_SECONDS = 600
MAX_REPLY_BYTES = 1024 * 1024
MAX_HEADER_BYTES = 16 * 1024


class _Record(msgspec.Struct, tag_field="state"):
    request: str  # its fingerprint


class _Running(_Record, tag="running"):
    worker: str
    since: float


class _Replied(_Record, tag="replied"):
    status: int
    headers: list[tuple[str, str]]
    body: bytes


class _Failed(_Record, tag="failed"):
    status: int
    code: str
    message: str


class _Charged(_Record, tag="charged"):
    pass


_decode = msgspec.json.Decoder(_Running | _Replied | _Failed | _Charged).decode


@dataclass
class Claim:
    """A claimed key: the earlier reply to repeat, or else the new call's hold and reply."""

    earlier_reply: Response | None = None
    hold: Hold | None = None
    reply: BaseResponse | None = None


class IdempotencyStore:
    """Keeps each key's state for ten minutes: running, or how its call ended."""

    def __init__(self, store: Store, *, call_seconds: float) -> None:
        self._store = store
        self._running_seconds = math.ceil(call_seconds) + KEEP_SECONDS
        self._heartbeat = Heartbeat(store, keep_seconds=KEEP_SECONDS)

    @contextmanager
    def claim(self, context: RequestContext, caller: Caller, target: str) -> Iterator[Claim]:
        """Hold the request's key during a paid call. It is taken atomically, so only one runs."""
        key = key_of(context)
        if key is None:
            yield Claim()
            return
        name = f"replay:{digest(caller.id, context.route, key)}"
        request, nonce = fingerprint(context.request, target), os.urandom(8).hex()
        freed = Ending(name, _start_of_values(nonce), None)
        with self._heartbeat.beating() as worker:
            running = _encode(nonce, _Running(request, worker, time.time()))
            try:
                earlier = self._store.claim(
                    name, running, self._running_seconds, heartbeat=(worker, ALIVE_SECONDS)
                )
            except StoreDownError:
                raise
            except BaseException:  # the key may have been taken
                self._heartbeat.withdraw(freed)
                raise
            if earlier is not None:
                yield Claim(self._replay(_decode(earlier), request))
                return

            claim, refusal = Claim(), None
            try:
                yield claim
            except Refusal as error:
                refusal = error
                raise
            finally:
                if claim.hold is None or claim.hold.is_refunded:
                    self._heartbeat.end(freed)
                else:
                    value = _encode(nonce, _outcome_of(request, refusal))
                    replied = None if refusal else _reply_to_keep(request, claim.reply)
                    reply = _encode(nonce, replied) if replied else None
                    self._heartbeat.end(freed._replace(value=value, reply=reply))
                    # A host's error handler runs later, and may refund.
                    claim.hold.after_refund = partial(self._heartbeat.end, freed)

    def _replay(self, record: _Record, request: str) -> Response:
        if record.request != request:
            message = "This Idempotency-Key was used for another request. Use a new one."
            raise Refusal(422, "idempotency_mismatch", message)
        match record:
            case _Replied(_, status, headers, body):
                return Response(body, status, [*headers, (REPLAYED, "true")])
            # A worker of an earlier release has no heartbeat in a call's first second.
            case _Running(_, worker, since) if abs(
                time.time() - since
            ) < ALIVE_SECONDS or self._heartbeat.is_alive(worker):
                message = "The call with this Idempotency-Key is still running. Ask again shortly."
                raise Refusal(409, "in_progress", message, retry_after=1)
            case _Failed(_, status, code, message):
                refusal = Refusal(status, code, message)
                refusal.is_replayed = True
            case _:
                message = (
                    "The call with this Idempotency-Key was charged, and its reply was not kept. "
                    "A new key makes a new call."
                )
                refusal = Refusal(409, "already_charged", message)
        refusal.stays_charged = True
        raise refusal


def _outcome_of(request: str, refusal: Refusal | None) -> _Record:
    if refusal is None:
        return _Charged(request)
    return _Failed(request, refusal.status, refusal.code, refusal.message)


def _reply_to_keep(request: str, reply: BaseResponse | None) -> _Replied | None:
    if reply is None or reply.is_streamed:
        return None
    body = reply.get_data()
    headers = [header for header in reply.headers if header[0].lower() != "set-cookie"]
    if len(body) > MAX_REPLY_BYTES or len(json.dumps(headers)) > MAX_HEADER_BYTES:
        return None
    return _Replied(request, reply.status_code, headers, body)


def _encode(nonce: str, record: _Record) -> str:
    return json.dumps({"nonce": nonce, **msgspec.to_builtins(record)})


def _start_of_values(nonce: str) -> str:
    """How every value starts that one call stores, so that it never replaces another call's."""
    return json.dumps({"nonce": nonce}).removesuffix("}")


_KEY = re.compile(r'"(?P<quoted>(?:[ !#-\[\]-~]|\\["\\]){1,255})"|(?P<bare>(?!")[ -~]{1,255})')
_FORMS = ("multipart/form-data", "application/x-www-form-urlencoded")


def key_of(context: RequestContext) -> str | None:
    header: str | None = context.environ.get("HTTP_IDEMPOTENCY_KEY")
    if header is None:
        return None
    match = _KEY.fullmatch(header.strip())
    if match is None:
        raise invalid("The Idempotency-Key must be 1 to 255 ASCII characters, such as a UUID.")
    return match["bare"] or re.sub(r"\\(.)", r"\1", match["quoted"])


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def fingerprint(request: Request, target: str) -> str:
    """A digest of the request. It reads the body, and leaves it for the view to read again."""
    body = request.get_data()
    request.stream = io.BytesIO(body)
    content: object
    if not body and request.mimetype in _FORMS:  # a hook may have parsed it already
        content = _parsed_form(request)
    else:
        # Not parsed, since Flask refuses a long field. A form sent again gets a new boundary.
        if boundary := request.mimetype_params.get("boundary"):
            body = body.replace(f"--{boundary}".encode(), b"--")
        content = hashlib.sha256(body).hexdigest()
    return digest(request.method, request.path, request.query_string.hex(), target, content)


def _parsed_form(request: Request) -> list[object]:
    files = []
    for name, file in request.files.items(multi=True):
        position = file.stream.tell()
        file.stream.seek(0)
        files.append((name, file.filename, hashlib.sha256(file.stream.read()).hexdigest()))
        file.stream.seek(position)
    return [list(request.form.items(multi=True)), files]
