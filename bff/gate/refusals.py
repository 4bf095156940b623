"""The refusals that several checks share."""

from bff.errors import Refusal


def auth_unavailable(cause: str) -> Refusal:
    message = "Your sign-in cannot be checked right now. Try again shortly."
    return Refusal(503, "auth_unavailable", message, retry_after=5, cause=cause)


def login_required() -> Refusal:
    return Refusal(401, "login_required", "Sign in to do this.")
