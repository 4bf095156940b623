"""The check that admits anyone as a guest, for BFF_GUESTS=open."""

from bff.caller import GUEST, Caller
from bff.context import RequestContext


class OpenGuests:
    """Admits anyone, known only by address. Such a guest may never spend."""

    label = "open"

    def __call__(self, context: RequestContext) -> Caller:
        return Caller(f"guest:{context.address.group}", GUEST)
