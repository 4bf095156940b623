"""A stand-in for Cloudflare Turnstile. Everyone passes, but each token is good only once."""

import secrets
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import resources
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from bff.sandbox.standin import NOT_FOUND, Reply, Request, StandIn, json_reply

SCRIPT_PATH = "/turnstile/v0/api.js"
SOLVE_PATH = "/turnstile/v0/solve"  # between the stand-in's own script and server
VERIFY_PATH = "/turnstile/v0/siteverify"


@dataclass
class _Solution:
    hostname: str
    action: str
    solved_at: float
    is_spent: bool = False
    idempotency_key: object = None


class Turnstile(StandIn):
    def __init__(self, *, site_key: str, secret: str) -> None:
        self.site_key = site_key
        self.secret = secret
        self.token_seconds: float = 300
        self.interactive = False  # whether the widget asks for a click
        self._lock = threading.Lock()
        self._solutions: dict[str, _Solution] = {}

    @property
    def solved(self) -> int:
        """How many tokens have been issued."""
        return len(self._solutions)

    def issue(self, hostname: str, action: str = "render-session") -> str:
        """Return the token that a visitor would get by solving a challenge on `hostname`."""
        token = secrets.token_urlsafe(48)
        self._solutions[token] = _Solution(hostname, action, time.time())
        return token

    def answer(self, request: Request) -> Reply:
        if request.path == SCRIPT_PATH:
            script = resources.files("bff.sandbox").joinpath("turnstile.js").read_bytes()
            return Reply(200, script, {"Content-Type": "text/javascript; charset=utf-8"})
        if (request.method, request.path) == ("POST", SOLVE_PATH):
            return self._solve(request)
        if (request.method, request.path) == ("POST", VERIFY_PATH):
            return self._verify(request.json or dict(parse_qsl(request.body.decode("latin-1"))))
        return NOT_FOUND

    def _solve(self, request: Request) -> Reply:
        if request.json.get("sitekey") != self.site_key:
            return json_reply(400, {"error": "invalid-sitekey"})
        hostname = urlsplit(request.headers.get("Origin", "")).hostname or ""
        token = self.issue(hostname, str(request.json.get("action", "")))
        return json_reply(200, {"token": token, "interactive": self.interactive})

    def _verify(self, fields: dict[str, Any]) -> Reply:
        if not fields.get("secret"):
            return _failure(400, "missing-input-secret")
        if fields["secret"] != self.secret:
            return _failure(400, "invalid-input-secret")
        if not fields.get("response"):
            return _failure(200, "missing-input-response")
        solution = self._solutions.get(str(fields["response"]))
        if solution is None:
            return _failure(200, "invalid-input-response")
        if not self._spend(solution, fields.get("idempotency_key")):
            return _failure(200, "timeout-or-duplicate")
        verdict = {
            "success": True,
            "error-codes": [],
            "hostname": solution.hostname,
            "action": solution.action,
            "cdata": "",
            "challenge_ts": datetime.fromtimestamp(solution.solved_at, UTC).isoformat(),
        }
        return json_reply(200, verdict)

    def _spend(self, solution: _Solution, idempotency_key: object) -> bool:
        if time.time() >= solution.solved_at + self.token_seconds:
            return False
        with self._lock:
            if solution.is_spent:
                return bool(idempotency_key) and idempotency_key == solution.idempotency_key
            solution.is_spent, solution.idempotency_key = True, idempotency_key
            return True


def _failure(status: int, code: str) -> Reply:
    return json_reply(status, {"success": False, "error-codes": [code]})
