"""The parts of one app's gateway, built once from its settings."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from flask import Flask

from bff.alerts import Alerts
from bff.billing.cap_watch import CapWatch
from bff.billing.controls import Controls
from bff.billing.idempotency import IdempotencyStore
from bff.billing.ledger import Ledger
from bff.billing.paid_call import PaidCalls
from bff.billing.prices import PriceFunction
from bff.billing.usage import Usage
from bff.billing.writer import LedgerWriter
from bff.caller import Caller
from bff.context import reseed_request_ids
from bff.errors import StoreError
from bff.gate.gate import Check, Gate, StandardCheck
from bff.gate.origin import OriginPolicy
from bff.lifecycle import Lifecycle
from bff.log import log_event
from bff.metrics import Metrics
from bff.ratelimit import ConcurrencyLimit, RateLimiter
from bff.settings.gateway import Settings
from bff.signing.signer import Signer
from bff.store import bounds_of, open_store
from bff.store.sharing import SHARED, ShopIdentity
from bff.upload_limits import UploadLimits
from bff.upstream.http import HttpClient

SlugFunction = Callable[[Caller], str | None]


@dataclass(frozen=True)
class Hooks:
    """The host's own code, as it was given to `Gateway`."""

    checks: Sequence[Check | StandardCheck]
    price: PriceFunction | None
    preview_slug: SlugFunction | None


class Services:
    """The parts that routes use. An app keeps them in `app.extensions["bff"]`."""

    def __init__(self, app: Flask, settings: Settings, signer: Signer, hooks: Hooks) -> None:
        self.settings = settings
        self.signer = signer
        self.hooks = hooks
        self.lifecycle = lifecycle = Lifecycle()
        self.http = HttpClient()
        lifecycle.on_close(self.http.close)
        lifecycle.in_child(self.http.close)
        reseed_request_ids()  # this may be a worker that was forked after the import
        lifecycle.in_child(reseed_request_ids)
        quota = settings.quota
        alerts = Alerts(settings.alert_url, http=self.http, lifecycle=lifecycle)
        store = open_store(
            settings.store,
            timeout=settings.store_timeout,
            alert=alerts.of_store,
            bounds=bounds_of(settings),
            lifecycle=lifecycle,
        )
        self.store = alerts.store = store
        self.limiter = RateLimiter(store)
        self.upload_limits = UploadLimits(store, quota)
        self.usage = Usage(store, keep_days=quota.usage_days)
        self.controls = Controls(store, keep_days=quota.usage_days)
        self.ledger = Ledger(
            store,
            quota.budgets,
            keep_days=quota.usage_days,
            money=settings.money,
            extra_credits=self.controls.extra_credits,
            watch=CapWatch(quota.budgets.cap, settings.money, alert=alerts.of_cap),
        )
        self.controls.after_poll = self.ledger.check_for_loss
        self.origins = OriginPolicy(settings.gate.allowed_origins)
        self.gate = Gate(
            hooks.checks,
            settings.gate,
            app=app,
            limiter=self.limiter,
            challenge_rates=quota.challenge_rates,
            http=self.http,
            lifecycle=lifecycle,
            screen=self.controls.screen,
        )
        self.paid_calls = PaidCalls(
            gate=self.gate,
            idempotency=IdempotencyStore(store, call_seconds=settings.generate_timeout),
            controls=self.controls,
            concurrency=ConcurrencyLimit(settings.generate_concurrency),
            delegating=ConcurrencyLimit(max(1, settings.generate_concurrency // 2)),
            limiter=self.limiter,
            ledger=self.ledger,
            writer=LedgerWriter(store),
            usage=self.usage,
        )
        self.metrics = (
            Metrics(settings.metrics_dir, timeout=settings.store_timeout, lifecycle=lifecycle)
            if settings.metrics_token
            else None
        )

    def connect(self, identity: ShopIdentity) -> None:
        """Read the store for the first time. The gateway starts whether or not it answers."""
        with suppress(StoreError):  # the breaker has logged it
            self.store.announce()
            risks = self.store.risks()
            if identity.shares(self.store):
                risks.append(SHARED)
            for risk in risks:
                log_event(logging.WARNING, "store_risk", message=f"{risk.problem} {risk.fix}")
            identity.record(self.store)
        self.controls.refresh()
        with suppress(StoreError):
            self.ledger.check_for_loss()
        self.lifecycle.close_connections()  # the server may fork next
