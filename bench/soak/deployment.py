"""Two gateways on a Redis primary and its replica, behind Sentinel."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.gateway import gateway_settings, running_gateway
from bench.machine import HOST, wait_until
from bench.process import Server
from bench.redis_server import RedisServer, running_redis
from bench.soak.audit import AuditingApi

SERVICE = "shop"
DOWN_AFTER_MS = 2000
REDIS_CONFIG = ("appendonly yes", "repl-diskless-sync-delay 0")


@dataclass(frozen=True)
class Deployment:
    gateways: list[Server]
    primary: RedisServer
    api: AuditingApi


@contextmanager
def deployed(scratch: Path) -> Iterator[Deployment]:
    with ExitStack() as stack:
        primary = stack.enter_context(running_redis(scratch, *REDIS_CONFIG))
        address = f"{HOST} {primary.server.port}"
        replica = stack.enter_context(running_redis(scratch, *REDIS_CONFIG, f"replicaof {address}"))
        wait_until(lambda: _is_replicating(primary), "the replica")

        watch = [
            f"sentinel monitor {SERVICE} {address} 1",
            f"sentinel down-after-milliseconds {SERVICE} {DOWN_AFTER_MS}",
            f"sentinel failover-timeout {SERVICE} {3 * DOWN_AFTER_MS}",
        ]
        sentinel = stack.enter_context(running_redis(scratch, *watch, sentinel=True))
        wait_until(lambda: _knows_replica(sentinel), "Sentinel to find the replica")

        api = AuditingApi(replica)
        stack.enter_context(api.running())
        store = f"redis+sentinel://{HOST}:{sentinel.server.port}/{SERVICE}"
        # Guests get their default limits and budget, so that refusals are part of the mix.
        settings = {
            name: value
            for name, value in gateway_settings(store=store, api_url=api.url).items()
            if not name.endswith("_GUEST")
        }
        gateways = [stack.enter_context(running_gateway(scratch, settings)) for _ in range(2)]
        yield Deployment(gateways, primary, api)


def _is_replicating(primary: RedisServer) -> bool:
    with primary.client.client() as connection:  # WAIT is about one connection's own writes
        connection.set("replication-probe", 1, ex=60)
        return bool(connection.wait(1, 100))


def _knows_replica(sentinel: RedisServer) -> bool:
    replicas = sentinel.client.sentinel_slaves(SERVICE)
    return any(replica.get("master-link-status") == "ok" for replica in replicas)
