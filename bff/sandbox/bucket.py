"""A stand-in for an S3 bucket: it takes presigned PUTs, and lets anyone read what it holds."""

import base64
import calendar
import hashlib
import hmac
import re
import threading
import time
from typing import NamedTuple

from bff.sandbox.standin import NOT_FOUND, Reply, Request, StandIn

NAME = "sandbox-bucket"
REGION = "us-east-1"
MAX_STORED_BYTES = 256 * 1024 * 1024  # files are kept in memory; past this, the oldest are dropped


class StoredFile(NamedTuple):
    content_type: str
    body: bytes


def _error(status: int, code: str, message: str) -> Reply:
    xml = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return Reply(status, xml.encode(), {"Content-Type": "application/xml"})


class Bucket(StandIn):
    def __init__(self, *, access_key_id: str, secret_access_key: str) -> None:
        self.access_key_id = access_key_id
        self.secret_access_key = secret_access_key
        self.files: dict[str, StoredFile] = {}  # by key, oldest first
        self._lock = threading.Lock()

    @property
    def bucket_url(self) -> str:
        return f"{self.url}/{NAME}"

    def data_url_of(self, url: str) -> str | None:
        """Return the picture that this bucket holds at `url` as a data URL, or None."""
        file = self.files.get(url.partition(f"/{NAME}/")[2])
        if file is None or not re.fullmatch(r"image/[\w.+-]+", file.content_type):
            return None
        return f"data:{file.content_type};base64,{base64.b64encode(file.body).decode()}"

    def answer(self, request: Request) -> Reply:
        name, _, key = request.path.removeprefix("/").partition("/")
        if name != NAME:
            return NOT_FOUND
        match request.method:
            case "OPTIONS":
                headers = {
                    "Access-Control-Allow-Methods": "GET, PUT",
                    "Access-Control-Allow-Headers": "content-type, if-none-match",
                }
                return Reply(200, headers=headers)
            case "GET" | "HEAD" if key:
                return self._get(key)
            case "PUT" if key:
                return self.check_signature(request) or self._put(key, request)
            case "DELETE" if key:
                return self.check_signature(request) or self._delete(key)
        return _error(403, "AccessDenied", "Access Denied")

    def check_signature(self, request: Request) -> Reply | None:
        """Return the refusal that S3 would give a presigned request, or None if it is valid."""
        query = request.query
        try:
            key_id, scope = query["X-Amz-Credential"].split("/", 1)
            signed_at = calendar.timegm(time.strptime(query["X-Amz-Date"], "%Y%m%dT%H%M%SZ"))
            expires_at = signed_at + int(query["X-Amz-Expires"])
            names, signature = query["X-Amz-SignedHeaders"].split(";"), query["X-Amz-Signature"]
        except (KeyError, ValueError):
            return _error(403, "AccessDenied", "Access Denied")
        if key_id != self.access_key_id:
            return _error(403, "InvalidAccessKeyId", "The access key does not exist")
        if scope != f"{query['X-Amz-Date'][:8]}/{REGION}/s3/aws4_request":
            return _error(400, "AuthorizationQueryParametersError", f"The region is {REGION}")
        if time.time() > expires_at:
            return _error(403, "AccessDenied", "Request has expired")
        unsigned = {name.lower() for name in request.headers} - set(names)
        if any(name.startswith("x-amz-") for name in unsigned):
            return _error(403, "AccessDenied", "The request has headers that were not signed")
        if not hmac.compare_digest(signature.encode(), self._signature(request, names, scope)):
            return _error(403, "SignatureDoesNotMatch", "The signature does not match the request")
        return None

    def _signature(self, request: Request, header_names: list[str], scope: str) -> bytes:
        pairs = request.target.partition("?")[2].split("&")
        lines = [
            request.method,
            request.path,
            "&".join(sorted(pair for pair in pairs if not pair.startswith("X-Amz-Signature="))),
            *(f"{name}:{request.headers.get(name, '').strip()}" for name in header_names),
            "",
            ";".join(header_names),
            "UNSIGNED-PAYLOAD",
        ]
        hashed = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        text = f"AWS4-HMAC-SHA256\n{request.query['X-Amz-Date']}\n{scope}\n{hashed}"
        result = b"AWS4" + self.secret_access_key.encode()
        for message in [*scope.split("/"), text]:
            result = hmac.new(result, message.encode(), hashlib.sha256).digest()
        return result.hex().encode()

    def _get(self, key: str) -> Reply:
        if (file := self.files.get(key)) is None:
            return _error(404, "NoSuchKey", "The key does not exist")
        headers = {"Content-Type": file.content_type, "Content-Security-Policy": "sandbox"}
        return Reply(200, file.body, headers)

    def _put(self, key: str, request: Request) -> Reply:
        if str(len(request.body)) != request.headers.get("Content-Length"):
            return _error(400, "IncompleteBody", "The body is not as long as its Content-Length")
        with self._lock:
            if key in self.files and request.headers.get("If-None-Match") == "*":
                return _error(412, "PreconditionFailed", "The key already exists")
            self.files[key] = StoredFile(request.headers.get("Content-Type", ""), request.body)
            while sum(len(file.body) for file in self.files.values()) > MAX_STORED_BYTES:
                del self.files[next(iter(self.files))]
        return Reply(200)

    def _delete(self, key: str) -> Reply:
        with self._lock:
            self.files.pop(key, None)
        return Reply(204)
