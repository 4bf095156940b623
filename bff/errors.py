"""The gateway's exceptions. Their messages never hold a secret, a token or a cookie."""

from collections.abc import Iterable


class GatewayError(Exception):
    """The base class of every exception that the gateway raises."""


class SettingsError(GatewayError):
    """The gateway cannot start. `problems` lists every cause, so one run finds them all."""

    def __init__(self, problems: Iterable[str]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n  - ".join(("The settings need fixing:", *self.problems))


class UrlError(GatewayError, ValueError):
    """One URL that will not be signed. The rest of its batch is unaffected."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class Refusal(GatewayError):
    """A request that is turned down, with the JSON reply that says why.

    `message` and `data` go to the caller. `cause` goes only to the log, for the operator.
    """

    stays_charged = False  # it ended a paid call whose credits were not given back
    is_replayed = False  # it is the stored result of an earlier call with the same key

    def __init__(
        self,
        status: int,
        code: str,
        message: str,
        *,
        data: dict[str, object] | None = None,
        retry_after: int | None = None,
        cause: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.message = message
        self.data = data or {}
        self.retry_after = retry_after
        self.cause = cause


class StoreError(GatewayError):
    """The store did not confirm an operation, which may or may not have taken effect."""


class StoreDownError(StoreError):
    """The store is known to be down, so the operation was not sent."""
