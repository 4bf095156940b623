"""How a Redis, as it is set up, could forget spend."""

from bff.store.base import Risk
from bff.store.redis.connection import Connection

NO_INFO = Risk(
    "Redis forbids INFO: eviction and free memory are unchecked, and charges wait for no replica.",
    "Add +info to the ACL of the gateway's user, or check the provider's eviction policy.",
)
NO_WAIT = Risk(
    "Redis has a replica and forbids WAIT, so a crash of the primary can forget its last charges.",
    "Add +wait to the ACL of the gateway's user, or leave room under the cap for that.",
)
NO_APPEND_ONLY_FILE = Risk(
    "Redis keeps no append-only file, so a restart can forget spend.",
    "Set `appendonly yes` and `appendfsync always`.",
)


def risks_of(connection: Connection) -> list[Risk]:
    text = connection.call_if_offered("INFO")  # hosted services switch CONFIG GET off
    if not text:
        return [NO_INFO]
    info = dict(line.split(":", 1) for line in text.splitlines() if ":" in line)
    risks = []
    if (policy := info.get("maxmemory_policy", "unknown")) != "noeviction":
        risks.append(
            Risk(
                f"Redis may evict the ledger, and forget spend: maxmemory-policy is {policy}.",
                "Set `maxmemory-policy noeviction`, or give the gateway a Redis of its own.",
            )
        )
    if info.get("aof_enabled") != "1":
        risks.append(NO_APPEND_ONLY_FILE)
    if (
        info.get("connected_slaves", "0") != "0"
        and connection.call_if_offered("WAIT", 0, 1) is None
    ):
        risks.append(NO_WAIT)
    return risks
