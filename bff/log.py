"""The gateway's log: one JSON object a line, on the logger named "bff"."""

import json
import logging
import sys
import traceback
from collections.abc import Mapping
from datetime import UTC, datetime

logger = logging.getLogger("bff")
_to_json = json.JSONEncoder(default=str).encode


def log_event(level: int, event: str, **fields: object) -> None:
    """Log the fields that are not None. JSON escaping keeps users' text from forging a line."""
    if logger.isEnabledFor(level):
        log_record(level, event, {name: each for name, each in fields.items() if each is not None})


def log_record(level: int, event: str, fields: Mapping[str, object]) -> None:
    """Log all the fields, those that are None included."""
    if logger.isEnabledFor(level):
        record = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "level": logging.getLevelName(level).lower(),
            "event": event,
            **fields,
        }
        logger.log(level, _to_json(record))


def log_fault(error: BaseException, **fields: object) -> None:
    """Log an unexpected exception by its type and stack.

    Its message is left out, since libraries put headers, tokens and bodies in theirs.
    """
    frames = traceback.extract_tb(error.__traceback__)
    stack = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
    log_event(logging.ERROR, "fault", **fields, reason=type(error).__name__, stack=stack)


class _StderrUnlessConfigured(logging.Handler):
    """Writes to stderr for as long as the application has set up no logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        is_handled = len(logger.handlers) > 1 or (logger.propagate and logging.root.handlers)
        if not is_handled:
            try:
                # One write a line, so that workers' lines do not interleave.
                sys.stderr.write(record.getMessage() + "\n")
            except (OSError, ValueError):
                self.handleError(record)


def ensure_logging() -> None:
    """Make refusals and audit lines visible by default, without overriding the application."""
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    if not logger.handlers:
        logger.addHandler(_StderrUnlessConfigured())


MAX_NOTICES = 256


class Notices:
    """Logs each distinct `gate_notice` once, up to a bound."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def once(self, message: str) -> None:
        if message not in self._given and len(self._given) < MAX_NOTICES:
            self._given.add(message)
            log_event(logging.WARNING, "gate_notice", message=message)
