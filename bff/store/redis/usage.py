"""Each caller's counts in Redis, with each shard's totals and leaders."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from bff.store.base import MAX_LEADERS, UsageKey
from bff.store.redis.client import Client, CrossSlotError, Script, glob_escaped
from bff.store.redis.keys import USAGE_SHARDS, shard_of, usage_keys

ADD_USAGE, READ_SUMMARY = Script("summary", "add_usage"), Script("summary", "read_summary")


class RedisUsage:
    """The usage part of `RedisStore`."""

    _client: Client

    def add_usage(self, counts: dict[UsageKey, int], keep_until: int) -> None:
        shards = defaultdict(list)
        for key in counts:
            shards[key.day, shard_of(key.caller)].append(key)
        for (day, shard), keys in shards.items():
            arguments: list[str | int] = [keep_until]
            for key in keys:
                arguments += (f"{key.counter}:{key.caller}", counts[key])
            self._client.run(ADD_USAGE, self._usage_keys(day, shard), arguments)
            for key in keys:
                del counts[key]

    def usage(self, day: str) -> dict[UsageKey, int]:
        return {
            UsageKey(day, caller, counter): count
            for caller, counts in self.scan_usage(day)
            for counter, count in counts.items()
        }

    def usage_of(self, day: str, caller: str, counters: Sequence[str]) -> list[int]:
        fields = [f"{counter}:{caller}" for counter in counters]
        counts = self._client.call("HMGET", self._usage_keys(day, shard_of(caller))[0], *fields)
        return [int(count or 0) for count in counts]

    def scan_usage(self, day: str) -> Iterator[tuple[str, dict[str, int]]]:
        return self._scan_usage(day, "*")

    def top_usage(self, day: str, counter: str, limit: int) -> list[tuple[str, int]]:
        leaders = self._summary(day, counter)
        return heapq.nlargest(min(limit, MAX_LEADERS), leaders, key=lambda pair: pair[::-1])

    def usage_totals(self, day: str) -> dict[str, int]:
        totals: Counter[str] = Counter()
        for counter, count in self._summary(day):
            totals[counter] += count
        return dict(totals)

    def find_callers(self, day: str, text: str, limit: int) -> list[str]:
        either_case = "".join(
            f"[{c.lower()}{c.upper()}]" if c.isascii() and c.isalpha() else glob_escaped(c)
            for c in text
        )
        matches = self._scan_usage(day, f"*:*{either_case}*")
        return [caller for _, (caller, _) in zip(range(limit), matches, strict=False)]

    def _usage_keys(self, day: str, shard: int) -> tuple[str, str, str]:
        return usage_keys(day, shard, self._client.prefix)

    def _scan_usage(self, day: str, pattern: str) -> Iterator[tuple[str, dict[str, int]]]:
        for shard in range(USAGE_SHARDS):
            callers: defaultdict[str, dict[str, int]] = defaultdict(dict)
            for page in self._client.scan_numbers(self._usage_keys(day, shard)[0], pattern):
                for field, count in page.items():
                    counter, _, caller = field.partition(":")
                    callers[caller][counter] = count
            yield from callers.items()

    def _summary(self, day: str, *counter: str) -> Iterator[tuple[str, int]]:
        """Each shard's totals or, for a counter, its leaders."""
        shards = [self._usage_keys(day, shard) for shard in range(USAGE_SHARDS)]
        while shards:
            batch = shards[:1] if self._client.is_sharded else shards
            with suppress(CrossSlotError):
                keys = [key for shard in batch for key in shard]
                done, flat = self._client.run(READ_SUMMARY, keys, counter)
                shards = shards[done:]
                yield from zip(flat[::2], map(int, flat[1::2]), strict=True)
