"""Fetches and caches the public keys (JWKS) of an identity provider."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jwt

from bff.errors import GatewayError
from bff.lifecycle import Lifecycle
from bff.log import log_event
from bff.upstream.http import CallError, HttpClient

FETCH_SECONDS = 3
FRESH_SECONDS = 300
STALE_SECONDS = 24 * 3600  # how long known keys go on working through an outage
RETRY_SECONDS = 5  # between fetches, however many unknown key ids arrive
MAX_WAITING = 128
RSA_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")


class Key(NamedTuple):
    id: str | None
    material: Any
    algorithms: Sequence[str]


class KeysUnavailableError(GatewayError):
    """The provider's keys could not be fetched, so a token cannot be verified."""


class KeySet:
    """One provider's cached keys. Only a request that needs an unknown key waits for a fetch."""

    def __init__(self, url: str, *, http: HttpClient, lifecycle: Lifecycle) -> None:
        self._url = url
        self._http = http
        self._keys: list[Key] = []
        self._fetched_at = self._tried_at = -math.inf
        self._failure = ""
        self._fetching = threading.Lock()
        self._waiting = threading.Semaphore(MAX_WAITING)
        self._task = lifecycle.task("jwks", self._refresh)

    def key(self, key_id: object) -> Key | None:
        """Return the key, or None if the provider lacks it. Raises `KeysUnavailableError`."""
        key = self._find(key_id)
        if key is None:
            if not self._waiting.acquire(blocking=False):
                raise KeysUnavailableError("too many requests are waiting for JWT_JWKS_URL")
            try:
                self._refresh()
            finally:
                self._waiting.release()
            key = self._find(key_id)
            if key is None and self._failure:
                raise KeysUnavailableError(self._failure)
        elif self._age() > FRESH_SECONDS and self._is_due() and not self._fetching.locked():
            self._task.schedule()
        return key

    def fetch(self) -> list[Key]:
        try:
            reply = self._http.send("GET", self._url, timeout=FETCH_SECONDS)
        except CallError as error:
            raise KeysUnavailableError(f"JWT_JWKS_URL cannot be reached: {error}") from None
        entries = reply.json().get("keys") if reply.status == 200 else None
        keys = []
        for entry in entries if isinstance(entries, list) else ():
            with suppress(Exception):  # PyJWT has many ways to fail, and the other keys are good
                # A shared secret that is published proves nothing.
                if entry.get("kty") != "oct" and entry.get("use", "sig") == "sig":
                    keys.append(_key_from(entry))
        if not keys:
            raise KeysUnavailableError(f"JWT_JWKS_URL answered {reply.status} with no signing key")
        return keys

    def _find(self, key_id: object) -> Key | None:
        keys = self._keys if self._age() < STALE_SECONDS else []
        if key_id is None and len(keys) == 1:
            return keys[0]
        return next((key for key in keys if key.id == key_id), None)

    def _refresh(self) -> None:
        with self._fetching:
            if not self._is_due():
                return
            try:
                self._keys = self.fetch()
                self._fetched_at, self._failure = time.monotonic(), ""
            except KeysUnavailableError as error:
                self._failure = str(error)
                log_event(logging.ERROR, "jwks_unavailable", reason=self._failure)
            self._tried_at = time.monotonic()

    def _age(self) -> float:
        return time.monotonic() - self._fetched_at

    def _is_due(self) -> bool:
        return time.monotonic() - self._tried_at >= RETRY_SECONDS


def _key_from(entry: dict[str, Any]) -> Key:
    key = jwt.PyJWK(entry)
    # A curve has one algorithm. An RSA key that names none may sign with any of RSA's.
    allows_any = key.key_type == "RSA" and not entry.get("alg")
    return Key(key.key_id, key.key, RSA_ALGORITHMS if allows_any else [key.algorithm_name])
