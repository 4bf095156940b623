"""The queries behind reports agree with plain sums, on every store."""

import random
from collections import Counter

import pytest

from bff.store.base import LedgerLine, UsageKey
from tests.support.ledger import charge, refund

LATER = 2**33
ODD_CALLERS = ["user:a:b", "{x}", "[a]*?\\", "50%_", "\n\0x", "\N{SNOWMAN}", "User:MiXed"]


def test_usage_is_streamed_summed_and_ranked(store):
    rng, expected = random.Random(1), Counter()
    callers = [*ODD_CALLERS, *(f"user:{number}" for number in range(6000))]
    for share in (1, 0.3, 0.02):
        counts = {
            UsageKey("d", caller, counter): rng.randrange(1, 10**6)
            for caller in callers
            for counter in ("sign", "refusals", "grant")
            if rng.random() < share
        }
        expected.update(counts)
        store.add_usage(counts, LATER)
    store.add_usage({UsageKey("e", "user:1", "sign"): 1}, LATER)

    scanned = list(store.scan_usage("d"))
    assert sorted(caller for caller, _ in scanned) == sorted(callers)
    assert {("d", who, name): n for who, row in scanned for name, n in row.items()} == expected
    totals = store.usage_totals("d")
    assert len(totals) == 3
    for counter, total in totals.items():
        counts = Counter({key.caller: n for key, n in expected.items() if key.counter == counter})
        assert total == counts.total()
        assert store.top_usage("d", counter, 100) == counts.most_common(100)
    assert (store.usage_totals("none"), store.top_usage("none", "sign", 5)) == ({}, [])


def test_spending_is_streamed_and_ranked(store):
    def lines(*accounts):
        return [LedgerLine("p", account, None, LATER) for account in accounts]

    charge(store, lines(*(f"caller:{number}" for number in range(2500))), 1)
    for caller, api, credits in (("a", "x", 10**12), ("b", "y", 7), ("c\0", "x", 5), ("d", "z", 9)):
        charge(store, lines(f"caller:{caller}", f"api:{api}", "address:1", "all"), credits)
    refund(store, lines("caller:d", "api:z"), 9)
    assert store.top_spending("p", "caller:", 3) == [("a", 10**12), ("b", 7), ("c\0", 5)]
    assert store.top_spending("p", "api:", 10) == [("x", 10**12 + 5), ("y", 7)]
    assert store.top_spending("none", "api:", 10) == []
    scanned = list(store.scan_spending("p", "caller:"))
    assert (len(scanned), len(dict(scanned)), dict(scanned)["b"]) == (2504, 2504, 7)


@pytest.mark.parametrize("text", ["a:b", "{", "[a]", "*", "?\\", "%", "_", "mixED", "sign", ""])
def test_a_search_takes_its_text_literally(store, text):
    counters = ("sign", "grant")
    store.add_usage({UsageKey("d", who, n): 1 for who in ODD_CALLERS for n in counters}, LATER)
    matches = sorted(caller for caller in ODD_CALLERS if text.lower() in caller.lower())
    assert sorted(store.find_callers("d", text, 10)) == matches
    assert len(store.find_callers("d", text, 2)) == min(2, len(matches))
