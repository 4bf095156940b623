"""The gateway as an app of its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from flask import Flask, Request, request
from flask.sessions import SecureCookieSession, SecureCookieSessionInterface
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from bff.web.extension import Gateway
from bff.web.pipeline import answer
from bff.web.services import Services


def create_app(settings: Mapping[str, object] | None = None) -> Flask:
    """A WSGI app, set up by `settings` or else by the environment and `./.env`."""
    app = Flask("bff", static_folder=None, instance_path=str(Path.cwd() / "instance"))
    app.url_map.merge_slashes = False  # it would answer with a redirect
    Gateway(app, probes=True, settings=settings)

    services: Services = app.extensions["bff"]
    *app.config["SECRET_KEY_FALLBACKS"], app.secret_key = services.settings.secret_keys
    app.session_interface = _ReadOnlySessions()

    @app.errorhandler(HTTPException)
    def refuse_in_json(error: HTTPException) -> Response:
        def refuse(*_: object) -> NoReturn:
            raise error

        return answer(services, request, "unknown", refuse)

    return app


class _ReadOnlySessions(SecureCookieSessionInterface):
    """Reads the session of a Flask app that shares our host and SECRET_KEY. It is not ours."""

    def open_session(self, app: Flask, request: Request) -> SecureCookieSession | None:
        header = request.environ.get("HTTP_COOKIE", "")
        if header.count("session=") > header.count("render_session="):
            return super().open_session(app, request)
        return self.session_class()

    def save_session(self, *_: object) -> None:
        pass
