"""The user who is signed in to the host's Flask app."""

from flask import Flask, has_request_context, session

from bff.caller import Caller
from bff.gate.visit import Visit


class FlaskSessionCheck:
    label = "session"

    def __init__(self, app: Flask) -> None:
        self._app = app

    def __call__(self, visit: Visit) -> Caller | None:
        if not has_request_context():  # `bff serve` makes one only for a session cookie
            return None
        user_id = self._flask_login_user() if hasattr(self._app, "login_manager") else None
        if user_id is None:
            user_id = session.get("user_id")
        if user_id is None or user_id == "" or isinstance(user_id, bool):
            return None
        return Caller(f"user:{user_id}")

    @staticmethod
    def _flask_login_user() -> object:
        # The host has installed it: its app has a login manager.
        from flask_login import current_user  # type: ignore[import-untyped]

        return current_user.get_id() if current_user.is_authenticated else None
