"""A client that says exactly what a test tells it to."""

import http.client
import json
import socket
import subprocess

import pytest

from tests.support.shop import token_for

MIB = 1024 * 1024


def connect(server, first=b""):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    connection.sendall(first)
    return connection


def head(path, *headers, method="POST"):
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost", *headers]
    return ("\r\n".join(lines) + "\r\n\r\n").encode("latin-1")


def begin(server, path, framing, body=b"", *, who=None):
    """Starts a JSON POST, by a user unless `who` is another header."""
    who = who or f"Authorization: Bearer {token_for()}"
    return connect(server, head(path, who, "Content-Type: application/json", framing) + body)


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def reply_on(connection, method=None):
    response = http.client.HTTPResponse(connection, method=method)
    response.begin()
    return response


def answer_on(connection):
    with connection, reply_on(connection) as response:
        return response.status, json.load(response).get("code")


def all_of(connection):
    """What comes until the server hangs up."""
    with connection, connection.makefile("rb") as stream:
        return stream.read()


def allow_open_files(count):
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        pytest.skip(f"the open-files limit is under {count}")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


def megabytes_of(pid):
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])) / 1024
