"""A hold: the credits that are charged before a call, and corrected once its cost is known."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from bff.billing.calls import CallRecord, Outcome, api_name, new_call_id
from bff.billing.ledger import Ledger
from bff.billing.usage import Usage
from bff.billing.writer import LedgerWriter
from bff.caller import Caller
from bff.errors import StoreDownError, StoreError
from bff.log import log_event, log_record
from bff.store.base import Charge, Entry, LedgerLine


class Hold:
    """One call's charge. It stands unless it is settled or refunded.

    Changes go to the periods that were first charged. None raises: one that the store does not
    confirm is sent again in the background. A call that never costs anything is not stored.
    """

    def __init__(
        self,
        credits: int,
        lines: Sequence[LedgerLine],
        *,
        caller: Caller,
        api: str,
        model: str | None,
        is_estimate: bool,
        ledger: Ledger,
        writer: LedgerWriter,
        usage: Usage,
        log_fields: Mapping[str, object],
    ) -> None:
        self.credits = credits  # what the call costs as things stand
        self.is_estimate = is_estimate  # if so, a call that is never settled has no known cost
        self.is_refunded = False
        self.after_refund: Callable[[], None] = lambda: None
        # For the call's record.
        self.status: int | None = None
        self.input_tokens: int | None = None
        self.cached_tokens: int | None = None
        self.output_tokens: int | None = None

        self._held = credits
        self._lines = lines
        self._caller = caller
        self._api = api
        self._model = model
        self._ledger = ledger
        self._writer = writer
        self._usage = usage
        self._log_fields = log_fields
        self._id = new_call_id(caller.id)
        self._started, self._timer = time.time(), time.perf_counter()
        self._lock = threading.RLock()

        self._is_settled = False
        self._allowance: LedgerLine | None = None  # set until the store allows or denies a refund
        self._ms: int | None = None  # set when the call ends
        self._is_logged = False
        self._is_dropped = False
        self._step = -1  # of the last entry that was made
        self._answered_step = -1
        self._confirmed = 0  # the credits that the store has confirmed
        self._failure: str | None = None  # set for good once an entry has gone unconfirmed

    def place(self) -> Charge:
        """Charge the hold, if every budget has room. Raises `StoreError`."""
        self._step = 0
        entry = Entry(self._id, 0, self.credits, self._lines, self._record().encode())
        try:
            charge = self._writer.post(entry)
        except StoreDownError:
            raise
        except BaseException as error:
            # It may have been charged, or be on its way. A later step undoes it either way.
            self._failure = str(error) if isinstance(error, StoreError) else "stopped"
            self.credits, self.is_refunded, self.status = 0, True, 503
            self.end()
            if isinstance(error, StoreError):
                self._writer.write(self)  # the store may be up, and have lacked only a replica
            raise
        self._answered_step, self._confirmed = 0, self.credits
        return charge

    def settle(self, credits: int) -> None:
        """Set the call's real cost. More than the hold is charged in full, past any budget."""
        with self._lock:
            if self.is_refunded or self._allowance:
                return
            if credits > self.credits:
                figures = {"held": self.credits, "credits": credits}
                log_event(logging.WARNING, "hold_exceeded", **self._log_fields, **figures)
            self._is_settled = True
            has_changed, self.credits = credits != self.credits, credits
        if has_changed:
            self._writer.write(self)
        self._write_last_record()

    def cancel(self) -> None:
        """Give the credits back, because the call was never made."""
        self._give_back(is_counted=False)

    def refund(self) -> None:
        """Give the credits back, because the call was made and not billed."""
        self._give_back(is_counted=True)

    def refund_within_allowance(self) -> None:
        """Refund a call that the API says it did not bill, up to BFF_REFUNDS_A_DAY for a caller."""
        if not self.credits:
            self.refund()
            return
        with self._lock:
            if self._is_settled or self._allowance:  # a cost that the API has stated stands
                return
            self._allowance = self._ledger.refund_allowance(self._caller)
        self._writer.write(self)

    def end(self) -> None:
        """Finish the call's record and log it. The record waits to share a trip to the store."""
        with self._lock:
            if self._ms is not None:
                return
            self._ms = round((time.perf_counter() - self._timer) * 1000)
        if self._step >= 0:
            self._log_if_decided()
            self._write_last_record()

    def next_entry(self) -> Entry:
        """The call's state now. It names no accounts if the store already has the right cost."""
        with self._lock:
            credits = 0 if self._allowance else self.credits
            is_confirmed = self._answered_step == self._step and self._failure is None
            is_unchanged = is_confirmed and credits == self._confirmed
            self._step += 1
            return Entry(
                self._id,
                self._step,
                credits,
                () if is_unchanged else [line._replace(ceiling=None) for line in self._lines],
                self._record().encode(),
                confirmed=self._confirmed,
                confirmed_step=self._answered_step,
                allowance=self._allowance,
                is_final=is_unchanged and self._ms is not None,
            )

    def on_answer(self, entry: Entry, charge: Charge) -> None:
        with self._lock:
            if entry.step > self._answered_step:
                self._answered_step = entry.step
                self._confirmed = entry.credits if charge.accepted else self._confirmed
            if entry.allowance is None or self._allowance is None:
                return
            self._allowance = None
            is_news = charge.accepted and self._mark_refunded()
        if is_news:
            self._announce_refund(is_counted=True)
        elif not charge.accepted:
            log_event(logging.INFO, "refund_denied", **self._log_fields, credits=self.credits)
        if self._ms is not None:  # the store was away until after the call had ended
            self._log_if_decided()
            self._writer.write_soon(self)

    def on_failure(self, error: StoreError) -> None:
        self._failure = str(error)

    def on_dropped(self) -> None:
        """Log by how much the ledger may now be wrong, since this call will not be sent again."""
        owed = self._confirmed - (0 if self._allowance else self.credits)
        if self._answered_step < 0 and self._held:  # the hold itself may have been charged
            owed = self._held
        fields = {**self._log_fields, "credits": abs(owed), "reason": self._failure}
        if owed > 0:
            log_event(logging.ERROR, "refund_lost", **fields)
        elif owed < 0:
            log_event(logging.ERROR, "charge_lost", **fields)
        self._allowance, self._is_dropped = None, True
        self._log_if_decided()

    def _give_back(self, *, is_counted: bool) -> None:
        with self._lock:
            was_charged = self.credits > 0
            is_news = self._mark_refunded()
        if was_charged:
            self._writer.write(self)
            self._write_last_record()
        if is_news:
            self._announce_refund(is_counted=is_counted)

    def _write_last_record(self) -> None:
        """Queue an ended call's record, which also lets the store trim it.

        A host's background job may settle or refund after the end, so this can be needed again.
        """
        if self._ms is not None and self._step >= 0 and not self._is_dropped:
            self._writer.write_soon(self)

    def _mark_refunded(self) -> bool:
        """Set the cost to 0. Returns False if the call was refunded already."""
        was_refunded, self.is_refunded = self.is_refunded, True
        self.credits, self._allowance = 0, None
        return not was_refunded

    def _announce_refund(self, *, is_counted: bool) -> None:
        self.after_refund()
        if is_counted:
            self._usage.count(self._caller.id, "refunded")

    def _log_if_decided(self) -> None:
        with self._lock:
            if self._is_logged or self._allowance or self._ms is None:
                return
            self._is_logged = True
        log_record(logging.INFO, "paid_call", {**self._log_fields, **self._record().fields()})

    def _record(self) -> CallRecord:
        outcome = self._outcome()
        return CallRecord(
            started_ms=int(self._started * 1000),
            request_id=str(self._log_fields["request_id"]),
            caller=self._caller.id,
            api=api_name(self._api),
            model=self._model,
            status=self.status,
            outcome=outcome,
            held=self._held,
            charged=0 if outcome == "refunded" else self.credits,
            input_tokens=self.input_tokens,
            cached_tokens=self.cached_tokens,
            output_tokens=self.output_tokens,
            ms=self._ms,
        )

    def _outcome(self) -> Outcome:
        if self.is_refunded or self._allowance:  # the store keeps no record that it has denied
            return "refunded"
        if self._is_settled:
            return "settled"
        if self._ms is None:
            return "running"
        has_succeeded = self.status is not None and self.status < 400
        return "settled" if has_succeeded and not self.is_estimate else "held"
