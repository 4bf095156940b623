"""Two Flask apps on the gateway's server, to set beside `bff serve`."""

import os
import sys

from flask import Flask, Response, request

from bench.calls import SIGN
from bench.machine import HOST
from bff import Gateway
from bff.cli.serve import run_server


def floor() -> Flask:
    """An empty route: what a request to Flask costs before any of our code."""
    app = Flask(__name__)

    @app.post(SIGN)
    def answer_nothing() -> Response:
        request.get_data()
        return Response(b"{}", content_type="application/json")

    return app


def mounted() -> Flask:
    """The gateway as a shop's own app has it."""
    app = Flask(__name__)
    app.secret_key = os.environ["SECRET_KEY"]
    Gateway(app, settings=os.environ)
    return app


if __name__ == "__main__":
    run_server({"floor": floor, "mounted": mounted}[sys.argv[1]], host=HOST, port=int(sys.argv[2]))
