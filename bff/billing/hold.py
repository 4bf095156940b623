"""Credits that were charged before a call, until its cost is known."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence

from bff.billing.ledger import Ledger
from bff.billing.usage import Usage
from bff.caller import Caller
from bff.errors import StoreError
from bff.log import log_event
from bff.store.base import LedgerLine


class Hold:
    """Left alone, it stands. Whatever changes it goes to the periods that were charged.

    No change is tried twice, since one whose reply was lost may have been made.
    """

    def __init__(
        self,
        credits: int,
        lines: Sequence[LedgerLine],
        *,
        caller: Caller,
        ledger: Ledger,
        usage: Usage,
        log_fields: Mapping[str, object],
    ) -> None:
        self.credits = credits  # what stands now
        self.is_refunded = False
        self.input_tokens: int | None = None  # these go in the call's record: set them first
        self.cached_tokens: int | None = None
        self.output_tokens: int | None = None
        self.after_refund: Callable[[], None] = lambda: None
        self._is_settled = False
        self._lines = lines
        self._caller = caller
        self._ledger = ledger
        self._usage = usage
        self._log_fields = log_fields
        self._lock = threading.Lock()

    def settle(self, credits: int) -> None:
        """The call cost this much. More than the hold is charged in full, past any budget."""
        with self._lock:
            if self.is_refunded:
                return
            if credits > self.credits:
                figures = {"held": self.credits, "credits": credits}
                log_event(logging.WARNING, "hold_exceeded", **self._log_fields, **figures)
            self._is_settled = True
            self._change_to(credits)

    def cancel(self) -> None:
        """The call was never made."""
        self._give_back()

    def refund(self) -> None:
        """The call was made, and not billed."""
        if self._give_back():
            self._usage.count(self._caller.id, "refunded")

    def refund_within_allowance(self) -> None:
        """The API says that it did not bill. A caller who can make it say so has only so many."""
        if self._is_settled and self.credits:  # it has also stated a cost, which stands
            return
        try:
            if not self.credits or self._ledger.take_refund(self._caller):
                self.refund()
            else:
                log_event(logging.INFO, "refund_denied", **self._log_fields, credits=self.credits)
        except StoreError as error:
            self._log_lost(self.credits, error)

    def _give_back(self) -> bool:
        with self._lock:
            was_refunded, self.is_refunded = self.is_refunded, True
            self._change_to(0)
        if not was_refunded:
            self.after_refund()
        return not was_refunded

    def _change_to(self, credits: int) -> None:
        difference, self.credits = credits - self.credits, credits
        try:
            self._ledger.amend(self._lines, difference)
        except StoreError as error:
            self._log_lost(-difference, error)

    def _log_lost(self, owed: int, error: StoreError) -> None:
        fields = {**self._log_fields, "credits": abs(owed), "reason": str(error)}
        if owed > 0:
            log_event(logging.ERROR, "refund_lost", **fields)
        else:
            log_event(logging.ERROR, "charge_lost", **fields)
