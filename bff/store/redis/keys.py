"""The names of the Redis keys. `Client` puts BFF_STORE_PREFIX before each.

A new format only adds keys, so workers of two releases can share a Redis during an upgrade.
"""

import zlib

PREFIX = "bff:1:"  # the number is the format that brought the key in
# The braces keep all of these in one cluster slot, so one script can reach them together.
LEDGER = PREFIX + "{ledger}:"
RANKING = "bff:2:{ledger}:ranking:"
RECORD = "bff:2:{ledger}:record:"
CHANGES = "bff:2:{ledger}:changes"
CHANGES_STAMP = "bff:2:{ledger}:stamp"
OPENED = "bff:2:{ledger}:opened"
CALLS = "bff:3:{ledger}:calls"
CALL_TIMES = "bff:3:{ledger}:call-times"
REPLY_BYTES = "bff:3:{ledger}:reply-bytes"
PROBES = [f"bff:{number}:{{ledger}}:probe" for number in (1, 2, 3)]

# A day's usage is spread over this many hashes. Part of the format: readers hash the same way.
USAGE_SHARDS = 64


def shard_of(caller: str) -> int:
    return zlib.crc32(caller.encode()) % USAGE_SHARDS


def usage_keys(day: str, shard: int, shop_prefix: str) -> tuple[str, str, str]:
    """One shard's counts; and its totals and leaders, which the braces put in the same slot."""
    counts = f"{PREFIX}usage:{day}:{shard}"
    tag = f"{{{shop_prefix}{counts}}}"
    return counts, f"bff:2:totals:{tag}", f"bff:2:leaders:{tag}"
