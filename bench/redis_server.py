"""A Redis server or Sentinel on loopback."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from bench.machine import HOST, free_port, program
from bench.process import Server, running


@dataclass(frozen=True)
class RedisServer:
    server: Server
    client: Any  # redis-py types every reply as perhaps awaitable

    @property
    def url(self) -> str:
        return f"redis://{HOST}:{self.server.port}"

    def cpu_seconds(self) -> float:
        used = self.client.info("cpu")
        return float(used["used_cpu_user"] + used["used_cpu_sys"])


@contextmanager
def running_redis(scratch: Path, *config: str, sentinel: bool = False) -> Iterator[RedisServer]:
    """`config` holds lines of redis.conf. Without any, nothing is written to disk."""
    port = free_port()
    directory = scratch / f"redis-{port}"
    directory.mkdir()
    lines = [f"port {port}", f"bind {HOST}", *([] if sentinel else ['save ""']), *config]
    (directory / "redis.conf").write_text("\n".join(lines) + "\n")
    command = [program("redis-server"), "redis.conf", *(["--sentinel"] if sentinel else [])]
    with (
        running(command, port=port, cwd=directory, log=directory / "redis.log") as server,
        Redis(
            HOST,
            port,
            decode_responses=True,
            protocol=2,
            socket_timeout=30,
            retry=Retry(NoBackoff(), 0),
        ) as client,
    ):
        yield RedisServer(server, client)
