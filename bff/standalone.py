"""The gateway as an app of its own."""

from collections.abc import Mapping
from pathlib import Path

import flask
from flask import Flask, request
from flask.sessions import SecureCookieSessionInterface
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from bff.configuration import CATALOG
from bff.errors import Refusal
from bff.extension import Gateway
from bff.pipeline import Pipeline
from bff.sentry import hide_local_variables
from bff.services import Services
from bff.settings import Values, from_environment, from_mapping
from bff.vendors.ai.refusals import FOLDER, no_such_api, sdk_refusal


def create_app(settings: Mapping[str, object] | None = None) -> Flask:
    """A WSGI app, set up by `settings` or else by the environment and `./.env`."""
    hide_local_variables()
    if settings is None:
        return create_app_from(from_environment(CATALOG))
    return create_app_from(from_mapping(CATALOG, settings))


def create_app_from(values: Values) -> Flask:
    """Build the app from settings that have been read. Raises `SettingsError`."""
    # Looked up now, since OpenTelemetry replaces the class.
    app = flask.Flask("bff", static_folder=None, instance_path=str(Path.cwd() / "instance"))
    app.url_map.merge_slashes = False  # it would answer with a redirect
    Gateway(probes=True)._init_with(app, values)

    services: Services = app.extensions["bff"]
    *app.config["SECRET_KEY_FALLBACKS"], app.secret_key = services.settings.gate.secret_keys
    app.config["PERMANENT_SESSION_LIFETIME"] = services.settings.gate.flask_session_seconds
    if not app.permanent_session_lifetime:
        app.secret_key = None  # with which Flask opens no session
    app.session_interface = _ReadOnlySessions()

    @app.errorhandler(HTTPException)
    def refuse_in_json(error: HTTPException) -> Response:
        if error.code == 404 and request.path.startswith(FOLDER):
            pipeline = Pipeline(services, request, "unknown", sdk_refusal)
            pipeline.context.is_proxied_api = True
            stop: Exception = no_such_api()
        else:
            pipeline, stop = Pipeline(services, request, "unknown"), error
        try:
            return pipeline.leave(pipeline.enter() or pipeline.error_reply(stop))
        except Refusal as refusal:
            return pipeline.leave(pipeline.error_reply(refusal))

    return app


class _ReadOnlySessions(SecureCookieSessionInterface):
    """Reads the session of a Flask app that shares our host and SECRET_KEY. It is not ours."""

    def save_session(self, *_: object) -> None:
        pass
