"""A small WSGI app on the real server, which tells what it was sent and what befell it."""

import ctypes
import hashlib
import json
import os
import resource
import sys
import threading
from collections import defaultdict

import click

from bff.server import Site, serve

MAX_BYTES = 1024 * 1024
COMMAND = (sys.executable, "-m", "tests.server.toy_site")

notes = defaultdict(list)  # by the query string, which a test makes its own
releases = defaultdict(threading.Event)


class Pieces:
    def __init__(self, pieces, note):
        self._pieces, self._note = pieces, note

    def __iter__(self):
        return self._pieces

    def close(self):
        self._note("closed")


def app(environ, start_response):
    key, path = environ["QUERY_STRING"], environ["PATH_INFO"]
    note, release = notes[key].append, releases[key]

    def answer(value):
        body = json.dumps(value).encode()
        start_response("200 OK", [("Content-Length", str(len(body)))])
        return [body]

    def stream():
        yield b"first"
        if path == "/stream/broken":
            raise RuntimeError("a secret")
        if path == "/stream/cut":
            raise ConnectionAbortedError
        while path == "/stream/endless":
            note("piece")
            yield b"x" * 65536
        release.wait(120)
        yield b"second"

    if path.startswith("/stream"):
        environ["bff.when_gone"](lambda: (note("gone"), release.set()))
        start_response("200 OK", [])
        return Pieces(stream(), note)
    match path:
        case "/slow":
            note("begun")
            environ["bff.when_gone"](lambda: note("gone"))
            release.wait(120)
            environ["bff.when_gone"](lambda: note("already gone"))
            note("ended")
        case "/release":
            release.set()
        case "/notes":
            return answer(notes[key])
        case "/heaps":
            ctypes.CDLL(None).malloc_stats()  # writes to the log
        case "/large":
            return answer("x" * 24 * MAX_BYTES)
        case "/freeze":
            ctypes.PyDLL(None).pause()  # holds the GIL, as a stuck C extension would
        case "/crash":
            raise RuntimeError("a secret")
        case "/split":
            start_response("200 OK", [("X-Note", "a\r\nSet-Cookie: b")])
    seen = {name: value for name, value in environ.items() if name.isupper()}
    digest = hashlib.sha256(environ["wsgi.input"].read()).hexdigest()
    return answer(seen | {"body": digest, "pid": os.getpid()})


def load():
    if os.path.exists("broken"):
        os._exit(3)
    if os.path.exists("failing"):
        raise OSError
    return Site(
        app,
        lambda path: MAX_BYTES,
        body_timeout=float(os.environ.get("TIMEOUT", 120)),
    )


@click.command()
@click.option("--port", type=int)
@click.option("--workers", type=int)
def main(port, workers):
    if files := int(os.environ.get("FILES", 0)):
        resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    if seconds := int(os.environ.get("HUNG_SECONDS", 0)):
        from bff.server import processes

        processes.HUNG_SECONDS = seconds
    if "WITHOUT_GUNICORN" in os.environ:
        sys.modules["fcntl"] = None  # which it imports, and Windows lacks
    stop_seconds = int(os.environ.get("STOP_SECONDS", 120))
    options = {"workers": workers, "threads": 64, "stop_seconds": stop_seconds}
    sys.exit(serve(load, ("127.0.0.1", port), **options))


if __name__ == "__main__":
    main()
