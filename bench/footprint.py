"""What the gateway's keys take up in Redis."""

from typing import NamedTuple

from bench.errors import InvalidRun
from bff.store.redis.keys import CALL_TIMES, CALLS, PREFIX
from rig.redis_servers import RedisServer


class Footprint(NamedTuple):
    """Bytes for one caller, by Redis's own MEMORY USAGE, which leaves out fragmentation."""

    limit: float
    usage: float
    ledger: float
    record: float  # for one call, not one caller


def footprint_of(redis: RedisServer, callers: int) -> Footprint:
    keys = set(redis.client.scan_iter("bff:*", count=10_000))
    usage = {key for key in keys if f"{PREFIX}usage:" in key}
    records = keys & {CALLS, CALL_TIMES}
    ledger = {key for key in keys if "{ledger}" in key} - records
    limits = _sizes(redis, keys - usage - ledger - records)
    if not (limits and usage):
        raise InvalidRun("The gateway left no limit counters, or no usage, in Redis.")

    # A counter is a key of its own, so it also has an entry in the table of expiries.
    expiries = redis.client.memory_stats()["db.0"]["overhead.hashtable.expires"]
    return Footprint(
        limit=sum(limits) / len(limits) + expiries / len(keys),  # some counters have expired
        usage=sum(_sizes(redis, usage)) / callers,
        ledger=sum(_sizes(redis, ledger)) / callers,
        record=sum(_sizes(redis, records)) / max(1, redis.client.hlen(CALLS)),
    )


def _sizes(redis: RedisServer, keys: set[str]) -> list[int]:
    pipeline = redis.client.pipeline(transaction=False)
    for key in keys:
        pipeline.memory_usage(key, samples=0)
    return [size for size in pipeline.execute() if size]
