"""A WSGI app, with what the server needs to know about it."""

from collections.abc import Callable
from dataclasses import dataclass
from wsgiref.types import WSGIApplication

from bff.errors import Refusal
from bff.server.refusals import refusal_app


@dataclass(frozen=True)
class Site:
    """What a worker serves.

    :param max_bytes: Gives the largest body allowed, from `PATH_INFO`.
    :param refuse: Gives the app that answers when the server refuses a body.
    :param body_timeout: Seconds allowed for a request's head, and for each silence in its body.
    :param keep_alive: Seconds that an idle connection is kept after a reply.
    """

    app: WSGIApplication
    max_bytes: Callable[[str], int]
    refuse: Callable[[Refusal], WSGIApplication] = refusal_app
    body_timeout: float = 20
    keep_alive: float = 650
