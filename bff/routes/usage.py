"""GET /api/usage: tells callers what they have used today, and what they have left."""

from functools import partial

from flask import Response

from bff.billing.periods import current_periods
from bff.context import RequestContext
from bff.gate.doctor_probe import sighting
from bff.gate.open_guests import OpenGuests
from bff.pipeline import Route
from bff.replies import json_reply
from bff.services import Services


def route(services: Services) -> Route:
    return Route("usage", ["GET"], ["/api/usage"], partial(usage, services))


def usage(services: Services, context: RequestContext) -> Response:
    if seen := sighting(context, services.settings.gate):
        return json_reply(vars(seen))
    caller = services.gate.admit(context)
    services.usage.flush()
    today = services.usage.of_caller(current_periods()[0].name, caller.id)
    may_spend = context.admitted_by != OpenGuests.label
    left = services.ledger.credits_left(caller, context.guest_address) if may_spend else 0
    return json_reply(
        {
            "caller": caller.id,
            "tier": caller.tier,
            "today": {name: today[name] for name in ("sign", "grant", "generate", "credits")},
            "creditsLeft": left,
        }
    )
