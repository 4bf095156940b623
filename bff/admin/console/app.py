"""The console's Flask app. It renders the whole page, which the script fetches to refresh."""

import json
from datetime import UTC, datetime

import msgspec
from flask import Flask, Response, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import BadRequest, HTTPException, UnsupportedMediaType

from bff.admin.amounts import Amounts
from bff.admin.console.actions import ACTIONS, perform
from bff.admin.console.calls import REFUSAL_MEANINGS
from bff.admin.console.guard import HEADERS, Guard
from bff.admin.console.view import Query, ViewReader
from bff.admin.features import Features
from bff.admin.operator import Operator
from bff.admin.reports.pages import templates
from bff.admin.reports.text import printable
from bff.errors import GatewayError, StoreError
from bff.log import log_fault
from bff.settings.gateway import Settings
from bff.store import open_store

MAX_BODY_BYTES = 16_384


def create_console(settings: Settings, features: Features, guard: Guard) -> Flask:
    store = open_store(settings.store, timeout=max(settings.store_timeout, 3))
    operator = Operator(store, settings.quota, settings.money, features)
    reader = ViewReader(store, settings, features)
    pages = templates(Amounts(settings.money), __package__)
    pages.filters |= {"moment": _moment, "call_time": _call_time, "as_json": json.dumps}
    pages.globals |= {
        "store": str(settings.store),
        "features": features,
        "refusal_meanings": REFUSAL_MEANINGS,
    }
    page = pages.get_template("console.html")

    app = Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES

    @app.before_request
    def check() -> None:
        guard.check_source(request)
        if request.endpoint not in ("enter", "static", "charts"):  # these hold no figures
            guard.check_session(request)

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response

    @app.get("/")
    def enter() -> Response:
        return guard.admit(request)

    @app.get("/static/charts.css")
    def charts() -> Response:
        return Response(pages.get_template("charts.css").render(), mimetype="text/css")

    @app.get(guard.home)
    def show() -> ResponseReturnValue:
        try:
            query = msgspec.convert(request.args.to_dict(), Query, strict=False)
            return page.render(view=reader.read(query), query=query)
        except msgspec.ValidationError as error:
            raise BadRequest(f"{error}.") from None
        except StoreError as error:
            return page.render(view=None, outage=str(error)), 503

    @app.post(f"{guard.home}<any({', '.join(ACTIONS)}):action>")
    def act(action: str) -> ResponseReturnValue:
        if not request.is_json:
            raise UnsupportedMediaType("Send JSON.")
        try:
            outcome = perform(operator, action, request.get_data())
        except StoreError as error:
            return {"message": f"The store is down, and has not confirmed this. {error}"}, 503
        except GatewayError as error:
            raise BadRequest(printable(error)) from None
        hints = [f"Did you mean {caller}?" for caller in outcome.suggestions]
        warnings = [printable(warning) for warning in (*outcome.warnings, *hints)]
        return {"sentence": printable(outcome.sentence), "warnings": warnings}

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> ResponseReturnValue:
        if isinstance(error, HTTPException):
            status, message = error.code or 400, error.description
        else:
            log_fault(error)  # Flask's own line would hold the secret path
            status, message = 500, "The console has a fault, which its log describes."
        if request.method == "POST":
            return {"message": message}, status
        return pages.get_template("locked.html").render(status=status, message=message), status

    return app


def _call_time(milliseconds: int, is_dated: bool) -> str:
    seconds = milliseconds // 1000
    moment = datetime.fromtimestamp(seconds, UTC)
    return f"{_moment(seconds)}:{moment:%S}" if is_dated else f"{moment:%H:%M:%S}"


def _moment(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    year = "" if moment.year == datetime.now(UTC).year else f" {moment.year}"
    return f"{moment.day} {moment:%b}{year}, {moment:%H:%M}"
