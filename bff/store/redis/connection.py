"""One connection to Redis, and how it is made."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from hiredis import pack_command
from redis.backoff import NoBackoff
from redis.exceptions import (
    AskError,
    ClusterCrossSlotError,
    MovedError,
    RedisClusterException,
    RedisError,
    ResponseError,
)
from redis.retry import Retry

from bff.settings.store import RedisLocation

Result = TypeVar("Result")

# A connection is only held for a round trip, so the server's threads are the real bound.
MAX_CONNECTIONS = 4096
FAILURES = (RedisError, RedisClusterException, OSError, UnicodeError)

_CODES = {MovedError: "MOVED ", AskError: "ASK ", ClusterCrossSlotError: "CROSSSLOT "}
_NOT_OFFERED = re.compile(
    "unknown|unsupported|disabled|permission|not (available|supported|allowed)", re.IGNORECASE
)


class Connection:
    """One connection, lent for one exchange. It never resends a command."""

    def __init__(self, raw: Any, *, asking: bool = False) -> None:
        self._raw = raw
        self._asking = asking

    @property
    def address(self) -> tuple[str, int]:
        """The host and port. A unix socket gives ("", 0)."""
        return getattr(self._raw, "host", ""), int(getattr(self._raw, "port", 0))

    def call(self, *command: str | int) -> Any:
        if self._asking:  # the key's slot is moving here, and each command must say it knows
            self._raw.send_command("ASKING")
            self._raw.read_response()
        # Packed in C, without the pass that redis-py first makes over each argument.
        self._raw.send_packed_command([pack_command(cast(Any, command))])
        return self._raw.read_response()

    def call_if_offered(self, *command: str | int) -> Any:
        """Run a command, or give None if the server lacks it or forbids it, as hosts do."""
        try:
            return self.call(*command)
        except ResponseError as error:
            if _NOT_OFFERED.search(str(error)):
                return None
            raise

    def drop(self) -> None:
        with suppress(*FAILURES):
            self._raw.disconnect()


def borrow(pool: Any, operation: Callable[[Connection], Result], *, asking: bool = False) -> Result:
    raw = pool.get_connection()
    connection = Connection(raw, asking=asking)
    try:
        return operation(connection)
    except BaseException:
        connection.drop()  # it may lead to a demoted primary, or hold an unread reply
        raise
    finally:
        pool.release(raw)


def error_text(error: ResponseError) -> str:
    """An error's text with its code, which some versions of redis-py turn into a class."""
    return _CODES.get(type(error), "") + str(error)


def connection_options(location: RedisLocation, timeout: float) -> dict[str, Any]:
    options: dict[str, Any] = {
        "username": location.username,
        "password": location.password,
        "client_name": location.options.get("client_name"),
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "max_connections": MAX_CONNECTIONS,
        "decode_responses": True,
        "protocol": 2,
    }
    if location.tls:
        options |= {name: value for name, value in location.options.items() if "ssl_" in name}
        options["ssl_check_hostname"] = (
            options.get("ssl_check_hostname", "true").lower() not in ("false", "0", "no")
            and options.get("ssl_cert_reqs") != "none"
        )
        if "ssl_min_version" in options:
            options["ssl_min_version"] = int(options["ssl_min_version"])
    return options
