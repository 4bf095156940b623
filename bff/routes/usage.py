"""GET /api/usage: tells callers what they have used today, and what they have left."""

from functools import partial

from flask import Response

from bff.billing.periods import current_periods
from bff.context import RequestContext
from bff.gate.doctor_probe import probe_report
from bff.gate.open_guests import OpenGuests
from bff.pipeline import Route
from bff.replies import json_reply
from bff.services import Services


def route(services: Services, *, has_uploads: bool) -> Route:
    return Route("usage", ["GET"], ["/api/usage"], partial(usage, services, has_uploads))


def usage(services: Services, has_uploads: bool, context: RequestContext) -> Response:
    if seen := probe_report(context, services.settings.gate):
        return json_reply(vars(seen))
    caller = services.gate.admit(context)
    services.usage.flush()
    today = services.usage.of_caller(current_periods()[0].name, caller.id)
    may_spend = context.admitted_by != OpenGuests.label
    left = services.ledger.credits_left(caller, context.guest_address) if may_spend else 0
    counts = {name: today[name] for name in ("sign", "grant", "generate", "credits")}
    reply = {"caller": caller.id, "tier": caller.tier, "today": counts, "creditsLeft": left}
    if (money := services.settings.money).currency:
        spent = money.figure(today["credits"])
        reply["money"] = {"currency": money.currency, "today": spent, "left": money.figure(left)}
    if has_uploads:
        counts |= {"upload": today["upload"], "uploadMb": today["upload_mb"]}
        reply["uploadMbLeft"] = (
            services.upload_limits.megabytes_left(caller, context.guest_address) if may_spend else 0
        )
    return json_reply(reply)
