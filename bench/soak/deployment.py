"""Two gateways on a Redis primary and its replica, behind Sentinel."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.gateway import gateway_settings, running_gateway
from bench.process import Server
from bench.soak.audit import PRICES, AuditingApi
from rig.redis_servers import RedisServer, replicated, sentinel_of

DOWN_AFTER_MS = 2000
CAP_A_SECOND = 100  # credits; several times what the traffic spends before its closing rush


@dataclass(frozen=True)
class Deployment:
    gateways: list[Server]
    sentinel: RedisServer
    nodes: tuple[RedisServer, RedisServer]  # the first starts as the primary
    api: AuditingApi
    cap: int


@contextmanager
def deployed(scratch: Path, seconds: int) -> Iterator[Deployment]:
    with ExitStack() as stack:
        primary, replica = stack.enter_context(replicated(scratch, appendonly="yes"))
        sentinel = stack.enter_context(sentinel_of(primary, down_after_ms=DOWN_AFTER_MS))
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/shop"
        api, cap = AuditingApi(replica), CAP_A_SECOND * seconds
        stack.enter_context(api.running())
        # Guests get their default limits and budget, so that refusals are part of the mix.
        settings = {
            name: value
            for name, value in gateway_settings(store=url, api_url=api.url).items()
            if not name.endswith("_GUEST")
        }
        settings |= {
            "BFF_SPEND_CAP": f"{cap}/month",
            "BFF_GENERATE_PRICES": ",".join(f"{name}={price}" for name, price in PRICES.items()),
            "BFF_REFUNDS_A_DAY": "1000000",
        }
        gateways = [stack.enter_context(running_gateway(scratch, settings)) for _ in range(2)]
        yield Deployment(gateways, sentinel, (primary, replica), api, cap)
