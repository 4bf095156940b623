"""A host app with the real gateway on it, which records its calls and can be made to misbehave."""

import contextlib
import io
import json
import mimetypes
import secrets
import threading
import time
from collections import defaultdict, deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from flask import Flask, Request, Response, request, session
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.serving import WSGIRequestHandler, make_server

from bff import Gateway
from bff.sandbox.vendors import SHOP_ID

BLANK_PAGE = '<!doctype html><link rel="icon" href="data:,"><body>'

# What tests use inside the page, beside the client itself as `bff`.
HELPERS = """async (client) => {
  window.bff = await import(client);
  window.outcome = (promise) => promise.then(
    (value) => value instanceof Response ? value.status : value,
    ({ name, code, message, status, retryAfter }) => ({ name, code, message, status, retryAfter }),
  );
  window.loads = (src) =>
    Object.assign(new Image(), { src }).decode().then(() => true, () => false);
}"""


@dataclass
class Call:
    path: str
    body: bytes
    headers: dict
    arrived: float
    status: int | None = None

    @property
    def urls(self):
        return json.loads(self.body)["urls"]


def refusal(status, code, *, retry_after=None, **data):
    headers = {} if retry_after is None else {"Retry-After": retry_after}
    body = json.dumps({"code": code, "message": f"Refused: {code}.", **data})
    return Response(body, status, headers, content_type="application/json")


def expiring(url):
    """A sign reply whose one URL lasts ten minutes, whenever it is sent."""

    def reply(environ, start_response):
        expires_at = datetime.now(UTC) + timedelta(minutes=10)
        body = json.dumps({"urls": [url], "errors": [], "expiresAt": expires_at.isoformat()})
        return Response(body, content_type="application/json")(environ, start_response)

    return reply


class Site:
    """Listens from the start, so that its address can go into the settings given to `start`."""

    def __init__(self, vendors, directory):
        self.vendors = vendors
        self.directory = directory
        self.pages = {}
        self.files = {}  # served under /files/
        self._calls = []
        self._scripted = defaultdict(deque)
        self._server = make_server(
            "127.0.0.1", 0, self._serve, threaded=True, request_handler=_QuietHandler
        )
        self.url = f"http://127.0.0.1:{self._server.port}"
        self.other_site_url = f"http://localhost:{self._server.port}"

    @contextlib.contextmanager
    def running(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield self
        finally:
            self._server.shutdown()

    def start(self, *, prefix="", **settings):
        self.prefix = prefix
        host = Flask(__name__)
        host.secret_key = secrets.token_hex()
        store = f"sqlite:///{self.directory / 'store.db'}"
        defaults = {**self.vendors.settings(), "SECRET_KEY": host.secret_key, "BFF_STORE": store}
        self.gateway = Gateway(host, settings=defaults | settings)

        @host.get("/sign-in")
        def sign_in():
            session["user_id"] = "7"
            return BLANK_PAGE

        @host.get("/")
        def home():
            return BLANK_PAGE + self.pages.get(request.args.get("page"), "")

        @host.get("/files/<name>")
        def file(name):
            return Response(self.files[name], mimetype=mimetypes.guess_type(name)[0])

        self.app = host
        self._wsgi = DispatcherMiddleware(Response(status=404), {prefix: host})
        return self

    def open(self, page, html="", *, origin=None):
        """Show `html`, then load the client."""
        name = str(len(self.pages))
        self.pages[name] = html
        page.goto(f"{origin or self.url}{self.prefix}/?page={name}")
        page.evaluate(HELPERS, f"{self.url}{self.prefix}/api/bff.js")
        return page

    def serve(self, name, content):
        """Gives the path at which `content` now is."""
        self.files[name] = content
        return f"{self.prefix}/files/{name}"

    def requests(self):
        """The path and status of each call to the gateway, but for the client's script."""
        calls = [call for call in self._calls if "/api/" in call.path and ".js" not in call.path]
        return [(call.path, call.status) for call in calls]

    def answer_next(self, path, *replies):
        """Have these WSGI apps or responses, in turn, answer `path` in the gateway's place."""
        self._scripted[path].extend(replies)

    def hold_next(self, path):
        """Keep the next request for `path` from the gateway until the returned event is set."""
        release = threading.Event()

        def held(environ, start_response):
            release.wait(60)
            return self._wsgi(environ, start_response)

        self.answer_next(path, held)
        return release

    def calls(self, path, status=None):
        return [call for call in self._calls if call.path == path and status in (None, call.status)]

    def statuses(self, path):
        return [call.status for call in self.calls(path)]

    def mockup(self, asset):
        return f"{self.vendors.edge.url}/tee?asset={asset}&shop={SHOP_ID}"

    def mockups(self, count):
        return [self.mockup(number) for number in range(count)]

    def _serve(self, environ, start_response):
        incoming = Request(environ)
        if incoming.method == "OPTIONS":
            return self._wsgi(environ, start_response)
        call = Call(incoming.path, incoming.get_data(), dict(incoming.headers), time.monotonic())
        environ["wsgi.input"] = io.BytesIO(call.body)
        self._calls.append(call)

        def record(status, *rest):
            call.status = int(status[:3])
            return start_response(status, *rest)

        scripted = self._scripted[call.path]
        return (scripted.popleft() if scripted else self._wsgi)(environ, record)


class _QuietHandler(WSGIRequestHandler):
    def log_request(self, *details):
        pass
