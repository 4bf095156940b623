"""A store to put figures in, and a console on it."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import requests

from bff.admin.console.server import running_console
from bff.admin.operator import Operator
from bff.billing.controls import Change
from bff.configuration import CATALOG, configure
from bff.settings import from_mapping
from bff.store import open_store
from bff.store.base import LedgerLine, UsageKey
from tests.support.ledger import charge


class Books:
    def __init__(self, values):
        values = from_mapping(CATALOG, values)
        self.settings = configure(values, instance_path=Path.cwd()).settings
        self.store = open_store(self.settings.store, timeout=20)
        self.operator = Operator(self.store, self.settings.quota)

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

    def block_many(self, count):
        blocks = (Change(n, time.time(), "block", f"caller:bot:{n}") for n in range(count))
        self.store.edit_changes({str(block.number): block.encode() for block in blocks}, ())


def client():
    session = requests.Session()
    session.trust_env = False
    return session


class Console(Books):
    """Running, for the length of a `with` block."""

    def __enter__(self):
        self._running = running_console(self.settings)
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
