"""The check that admits a user of the host's Flask app, or of one that shares SECRET_KEY."""

from flask import Flask, has_request_context, session

from bff.caller import Caller
from bff.context import RequestContext
from bff.log import Notices


class FlaskSessionCheck:
    """Admits Flask-Login's user, or else `session["user_id"]`.

    Where Flask-Login is in use it alone decides, since `user_id` may then belong to a cart.
    """

    label = "session"

    def __init__(self, app: Flask, *, notices: Notices) -> None:
        self._app = app
        self._notices = notices

    def __call__(self, context: RequestContext) -> Caller | None:
        if not has_request_context():  # `bff serve` makes one only for a session cookie
            return None
        manager = getattr(self._app, "login_manager", None)
        if manager and (manager.user_callback or manager.request_callback):
            user_id = _flask_login_user()
        elif "_fresh" in session and "_user_id" not in session:
            user_id = None  # another app's Flask-Login has marked this visitor as anonymous
        else:
            user_id = session.get("user_id")
        if _is_user_id(user_id):
            return Caller(f"user:{user_id}")
        if user_id is None and session.get("user_id") is not None:
            self._notices.once('session["user_id"] is ignored while Flask-Login says anonymous.')
        return None


def _flask_login_user() -> object:
    # The host has installed it: its app has a login manager.
    from flask_login import current_user  # type: ignore[import-untyped]

    return current_user.get_id() if current_user.is_authenticated else None


def _is_user_id(user_id: object) -> bool:
    """Whether this identifies one user. 0 and a UUID do, but a flag or an empty value does not."""
    if isinstance(user_id, int):
        return not isinstance(user_id, bool)
    return bool(user_id) and bool(str(user_id).strip())
