"""Shoppers, guests and broken clients, each of which knows what answer it should get."""

import random
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from http.client import HTTPException
from typing import NamedTuple

from bench import shop
from bench.calls import GENERATE, GRANT, SIGN, Answer, Call
from bench.soak.audit import REJECTED_PROMPT

CLIENTS = 24
PAUSE_SECONDS = 0.04  # between one client's requests, which bounds their number
CALLERS = 200  # users, and as many guests
MIX = {"sign": 65, "grant": 10, "generate": 12, "bad input": 13}

OK, NO_REPLY = "200", "no reply"
GUEST_REFUSALS = {"429 rate_limited", "429 budget_exceeded"}


class Exchange(NamedTuple):
    gateway: int
    kind: str
    sent_at: float
    ended_at: float
    outcome: str  # the status, then any refusal's code
    is_expected: bool  # of a deployment in good health


class _Errand(NamedTuple):
    call: Call
    outcomes: set[str]
    signed: list[str] | None = None


@contextmanager
def traffic(ports: Sequence[int]) -> Iterator[list[Exchange]]:
    """Keep the gateways busy for the length of a `with` block, and record what they answer."""
    exchanges: list[Exchange] = []
    stop = threading.Event()

    def client(seed: int) -> None:
        dice = random.Random(seed)
        while not stop.wait(PAUSE_SECONDS):
            exchanges.append(_exchange(ports, dice))

    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(client, seed) for seed in range(CLIENTS)]
        try:
            yield exchanges
        finally:
            stop.set()
    for finished in clients:
        finished.result()  # raises if it crashed


def _exchange(ports: Sequence[int], dice: random.Random) -> Exchange:
    gateway = dice.randrange(len(ports))
    [kind] = dice.choices(list(MIX), list(MIX.values()))
    errand = _bad_input(dice) if kind == "bad input" else _errand(kind, dice)
    sent_at = time.monotonic()
    try:
        outcome = _outcome_of(errand.call.send(ports[gateway], timeout=15), errand)
    except (OSError, HTTPException):
        outcome = NO_REPLY
    return Exchange(gateway, kind, sent_at, time.monotonic(), outcome, outcome in errand.outcomes)


def _outcome_of(answer: Answer, errand: _Errand) -> str:
    if answer.status == 200 and answer.json.get("urls") != errand.signed:
        return "200 with the wrong URLs"
    return f"{answer.status} {answer.json.get('code', '')}".strip()


def _errand(kind: str, dice: random.Random) -> _Errand:
    number, is_guest = dice.randrange(CALLERS), dice.random() < 0.4
    caller, headers = _caller(number, is_guest)
    refusals = GUEST_REFUSALS if is_guest else set()
    if kind == "sign":
        urls = shop.mockup_urls(number, dice.choice([1, 24, 24, 100]))
        call = Call.of(SIGN, headers, {"urls": urls})
        return _Errand(call, {OK, *refusals}, [shop.signed(url) for url in urls])
    if kind == "grant":
        return _Errand(Call.of(GRANT, headers, {}), {OK, *refusals})
    # The API turns some prompts down, so that refunds run beside the charges.
    is_rejected = dice.random() < 0.1
    fields = {"prompt": REJECTED_PROMPT if is_rejected else "A heron", "caller": caller}
    outcome = "400 invalid_argument" if is_rejected else OK
    return _Errand(Call.of(GENERATE, headers, fields), {outcome, *refusals})


def _bad_input(dice: random.Random) -> _Errand:
    call, outcome = dice.choice(_bad_calls())
    return _Errand(call, {outcome})


@cache
def _bad_calls() -> list[tuple[Call, str]]:
    user = shop.as_user(0)
    sign, generate = Call.of(SIGN, user, {}), Call.of(GENERATE, user, {})
    return [
        (replace(sign, body=b'{"urls": ['), "400 invalid_request"),
        (replace(sign, body=b"\xff\xfe"), "400 invalid_request"),
        (replace(sign, body=b"[" * 5000 + b"]" * 5000), "400 invalid_request"),
        (replace(generate, body=b'{"model": "a", "model": "b"}'), "400 invalid_request"),
        (Call.of(SIGN, user, {"urls": 7}), "400 invalid_request"),
        (Call.of(SIGN, user, {"urls": shop.mockup_urls(0, 201)}), "413 too_large"),
        (Call.of(SIGN, user | {"Sec-Fetch-Site": "cross-site"}, {}), "403 cross_origin"),
        (Call.of(GRANT, user, {"shop": "another"}), "403 wrong_shop"),
        (Call.of(GENERATE, shop.as_user(0, expiry=1), {}), "401 invalid_token"),
        (Call.of(GENERATE, {"Cookie": "render_session=torn"}, {}), "401 challenge_required"),
    ]


@cache
def _caller(number: int, is_guest: bool) -> tuple[str, shop.Headers]:
    if is_guest:
        return shop.guest_id(number), shop.as_guest(number)
    return f"user:{shop.user_id(number)}", shop.as_user(number)
