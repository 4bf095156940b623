"""Access control for the console, which only the browser that opened its link may use."""

import hmac
import secrets
import threading

from flask import Request, Response
from werkzeug.exceptions import Forbidden

COOKIE = "bff_console"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class Guard:
    """Checks each request's host, origin and session cookie.

    Listening on loopback keeps out other machines, but not local users or other sites' pages:

    - A site whose name is made to resolve to this machine still sends that name as the host.
    - Browsers send a cookie to every port of a host. This one is scoped to `home`, a random
      path that the link does not hold, so a server on another port cannot ask for it.
    - `home` shows in the address bar and the history, so it opens nothing without the cookie.
    - Other ports count as the same site, so the origin is checked and `SameSite` is not enough.
    """

    def __init__(self, port: int) -> None:
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}
        self._key = secrets.token_urlsafe(24)
        self._key_taken = threading.Lock()
        self._session = secrets.token_urlsafe(24)
        self.link = f"http://127.0.0.1:{port}/?key={self._key}"
        self.home = f"/{secrets.token_urlsafe(16)}/"

    def check_source(self, request: Request) -> None:
        headers = request.headers
        host = headers.get("Host")
        if host not in self._hosts:
            raise Forbidden(f"The console answers only at {min(self._hosts)}.")
        is_reading = request.method in ("GET", "HEAD")
        origin = headers.get("Origin", f"http://{host}" if is_reading else None)
        # A link may be followed from anywhere, such as a terminal in a browser.
        is_followed = is_reading and headers.get("Sec-Fetch-Dest") == "document"
        is_foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        if origin != f"http://{host}" or (is_foreign and not is_followed):
            raise Forbidden("The console answers only its own page.")

    def check_session(self, request: Request) -> None:
        # Another port can set a cookie of the same name, which must not hide ours.
        if not any(_same(value, self._session) for value in request.cookies.getlist(COOKIE)):
            raise Forbidden("Open the link that was printed when the console started.")

    def admit(self, request: Request) -> Response:
        """Exchange the link's key for the session cookie. The key works once."""
        is_asked_for = request.method == "GET" and "Sec-Purpose" not in request.headers
        if not (is_asked_for and _same(request.args.get("key", ""), self._key)):
            raise Forbidden("Open the link that was printed when the console started.")
        if not self._key_taken.acquire(blocking=False):
            raise Forbidden("This link has been used. Start the console again for a new one.")
        response = Response(status=303, headers={"Location": self.home})
        response.set_cookie(COOKIE, self._session, path=self.home, httponly=True, samesite="Lax")
        return response


def _same(given: str, secret: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, secret)
