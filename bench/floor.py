"""An empty Flask route on the gateway's server: what a request costs before any of our code."""

import sys

from flask import Flask, Response, request

from bench.calls import SIGN
from bench.machine import HOST
from bff.cli.server import run_server


def create_app() -> Flask:
    app = Flask(__name__)

    @app.post(SIGN)
    def answer_nothing() -> Response:
        request.get_data()
        return Response(b"{}", content_type="application/json")

    return app


if __name__ == "__main__":
    run_server(create_app, host=HOST, port=int(sys.argv[1]))
