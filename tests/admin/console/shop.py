"""A store to put figures in, and a console on it."""

import os
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import requests

from bff.admin.console.server import running_console
from bff.admin.features import Features
from bff.admin.operator import Operator
from bff.billing.calls import CallRecord, new_call_id
from bff.billing.controls import Change
from bff.billing.usage import Usage
from bff.configuration import CATALOG, configure
from bff.settings import from_mapping
from bff.store import open_store
from bff.store.base import Entry, LedgerLine, UsageKey
from tests.support.ledger import charge

IN_MONEY = {"BFF_SPEND_CAP": "5 USD/day", "BFF_GENERATE_PRICES": "default=0.04 USD"}


class ShopStore:
    """A shop's store, with ways to put figures in it and no gateway."""

    def __init__(self, values):
        configuration = configure(from_mapping(CATALOG, values), instance_path=Path.cwd())
        settings = self.settings = configuration.settings
        self.features = Features.of(configuration)
        self.store = open_store(settings.store, timeout=20)
        self.operator = Operator(self.store, settings.quota, settings.money, self.features)

    def add(self, caller, *, credits=0, api="generate", days_ago=0, **counts):
        day = datetime.fromtimestamp(time.time(), UTC).date() - timedelta(days=days_ago)
        keep_until = int(time.time()) + 86_400
        usage = {UsageKey(str(day), caller, name): count for name, count in counts.items()}
        self.store.add_usage(usage, keep_until)
        if credits:
            lines = [
                LedgerLine(period, account, None, keep_until)
                for account in (f"caller:{caller}", f"api:{api}", "all")
                for period in (str(day), f"{day:%Y-%m}")
            ]
            charge(self.store, lines, credits)

    def add_call(self, caller, charged, *, seconds_ago=0, **fields):
        """Charge a call that has ended, and store its record. Gives its request id."""
        started = time.time() - seconds_ago
        defaults = {
            **dict.fromkeys(["model", "input_tokens", "cached_tokens", "output_tokens"]),
            "request_id": os.urandom(12).hex(),
            "api": "chat",
            "status": 200,
            "ms": 840,
            "outcome": "settled",
            "held": charged,
        }
        call = CallRecord(int(started * 1000), caller=caller, charged=charged, **defaults | fields)
        day = datetime.fromtimestamp(started, UTC).date()
        accounts = [f"caller:{caller}", f"api:{call.api}", "all"]
        lines = [
            LedgerLine(period, account, None, int(time.time()) + 86_400)
            for account in accounts + ([f"model:{call.model}"] if call.model else [])
            for period in (str(day), f"{day:%Y-%m}")
        ]
        entry = Entry(new_call_id(caller), 0, charged, lines, call.encode(), is_final=True)
        self.store.post([entry])
        return call.request_id

    def add_refusals(self, caller, *codes):
        usage = Usage(self.store, keep_days=1)
        for code in codes:
            usage.count_refusal(caller, code)
        usage.flush()

    def block_many(self, count):
        blocks = (Change(n, time.time(), "block", f"caller:bot:{n}") for n in range(count))
        self.store.edit_changes({str(block.number): block.encode() for block in blocks}, ())


def client():
    session = requests.Session()
    session.trust_env = False
    return session


class Console(ShopStore):
    """A console that runs for the length of a `with` block."""

    def __enter__(self):
        self._running = running_console(self.settings, self.features)
        self.link = self._running.__enter__()
        self.origin = self.link.partition("/?")[0]
        self.client = client()
        return self

    def __exit__(self, *details):
        self.client.close()
        self._running.__exit__(*details)

    def enter(self):
        self.home = self.client.get(self.link).url
        return self

    def text(self, **query):
        return self.client.get(self.home, params=query).text

    def act(self, action, headers=None, **fields):
        headers = {"Origin": self.origin} | (headers or {})
        return self.client.post(self.home + action, json=fields, headers=headers)
