"""What `bff doctor --live` learns about a bucket by uploading a few bytes to it.

Compatible stores differ in which parts of a presigned PUT they enforce, so each part is tried.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from bff.finding import Finding, failure, ok, warning
from bff.upstream.http import CallError, HttpClient, Reply
from bff.vendors.s3.uploads import GRANT_SECONDS, UploadGrant, Uploads

CONTENT = b"A test file from bff doctor. It is safe to delete.\n"
TIMEOUT_SECONDS = 15
ANY_ORIGIN = "https://any-origin.invalid"  # only ever a header's value

_CHECK_THE_KEYS = (
    "Check BFF_UPLOAD_BUCKET_URL, BFF_UPLOAD_REGION, both keys and this machine's clock, and that "
    "the key may put objects in the bucket."
)


class BucketProbe:
    """One run of the checks. It deletes the files that it uploads, if the key may."""

    def __init__(self, uploads: Uploads, http: HttpClient) -> None:
        self._uploads = uploads
        self._http = http
        self._stored: set[str] = set()

    def run(self, origins: Sequence[str]) -> Iterator[Finding]:
        """`origins` are those of the shop's pages, as far as they are known."""
        try:
            yield from self._check_all(origins)
        except CallError as error:
            yield failure(
                f"The bucket cannot be reached: {error}.",
                "Check BFF_UPLOAD_BUCKET_URL and this machine's network.",
            )
        if left := [key for key in sorted(self._stored) if not self._delete(key)]:
            yield ok(f"The key may not delete, so these test files remain: {', '.join(left)}.")

    def _check_all(self, origins: Sequence[str]) -> Iterator[Finding]:
        first = self._grant()
        if not _is_accepted(reply := self._put(first)):
            yield self._explain_refusal(reply)
            return
        yield ok("The bucket takes an upload.")
        unsigned = self._grant()
        if _is_accepted(self._put(unsigned._replace(url=unsigned.url.partition("?")[0]))):
            yield failure(
                "The bucket takes an upload with no signature, so anyone can go round the gate.",
                "Turn off public writes, or switch on the store's authentication.",
            )
        yield _expect_refusal(
            self._put(self._grant(), body=CONTENT * 2),
            "a file longer than its grant",
            "The upload limits cannot bound your storage there.",
        )
        yield _expect_refusal(
            self._put(self._grant(), headers={"Content-Type": "application/x-bff-doctor"}),
            "a file of another type than its grant",
            "A visitor could publish a web page there.",
        )
        yield _expect_refusal(
            self._put(self._grant(datetime.now(UTC) - timedelta(hours=1))),
            "an expired grant",
            "A grant could be kept and used at any time.",
        )
        yield self._check_write_once(first)
        yield self._check_copy(first)
        yield from (self._check_cors(first, origin) for origin in origins or [ANY_ORIGIN])
        yield self._check_reading(first)

    def _explain_refusal(self, reply: Reply) -> Finding:
        text = f"The bucket refuses an upload, with {_status_of(reply)}."
        if self._uploads.write_once:
            plain = replace(self._uploads, write_once=False)
            if _is_accepted(self._put(plain.grant(plain.types[0], len(CONTENT)))):
                return failure(text, "It rejects If-None-Match. Set BFF_UPLOAD_WRITE_ONCE=off.")
        return failure(text, _CHECK_THE_KEYS)

    def _check_write_once(self, used: UploadGrant) -> Finding:
        risk = f"a visitor can replace an uploaded file for {GRANT_SECONDS} s after its grant"
        advice = "Review a file only after that time."
        if not self._uploads.write_once:
            return warning(f"BFF_UPLOAD_WRITE_ONCE is off, so {risk}.", advice)
        if _is_accepted(reply := self._put(used)):
            return warning(f"The bucket ignores If-None-Match, so {risk}.", advice)
        return _expect_refusal(reply, "a second use of a grant", "")

    def _check_copy(self, source: UploadGrant) -> Finding:
        header = {"x-amz-copy-source": self._uploads.bucket.copy_source(source.key)}
        reply = self._put(self._grant(), headers=header)
        # A 404 means that the store looked for the source, under a name that we guessed wrongly.
        if b"CopyObjectResult" in reply.body or reply.status == 404:
            return warning(
                "The bucket obeys an unsigned x-amz-copy-source header. With a small grant, a "
                "visitor can copy any object whose name they know, whatever its size.",
                "Give uploads a bucket and a key of their own, keep nothing private in reach of "
                "that key, and drop the header at a proxy in front of the store if you can.",
            )
        if _is_accepted(reply):
            return ok("The bucket ignores a request to copy another object through a grant.")
        return _expect_refusal(reply, "a request to copy another object through a grant", "")

    def _check_cors(self, grant: UploadGrant, origin: str) -> Finding:
        names = sorted(name.lower() for name in grant.headers)
        preflight = {
            "Origin": origin,
            "Access-Control-Request-Method": "PUT",
            "Access-Control-Request-Headers": ",".join(names),
        }
        reply = self._http.send("OPTIONS", grant.url, headers=preflight, timeout=TIMEOUT_SECONDS)

        def allows(what: str, wanted: Sequence[str]) -> bool:
            header = reply.headers.get(f"Access-Control-Allow-{what}", "")
            listed = {item.strip().lower() for item in header.split(",")}
            return "*" in listed or listed.issuperset(wanted)

        wanted = {"Origin": [origin], "Methods": ["put"], "Headers": names}
        if _is_accepted(reply) and all(allows(*each) for each in wanted.items()):
            where = "any origin" if origin == ANY_ORIGIN else origin
            return ok(f"The bucket's CORS rules let pages on {where} upload.")
        if origin == ANY_ORIGIN:
            return warning(
                "The bucket's CORS rules were not checked, since no setting names the shop.",
                "Run this again with --gateway and the shop's URL.",
            )
        return failure(
            f"The bucket's CORS rules do not let pages on {origin} upload.",
            f"Add a rule for that origin, the method PUT and the headers {', '.join(names)}.",
        )

    def _check_reading(self, stored: UploadGrant) -> Finding:
        try:
            reply = self._http.send(
                "GET", stored.public_url, headers={"Accept": "*/*"}, timeout=TIMEOUT_SECONDS
            )
        except CallError as error:
            outcome = str(error)
        else:
            if reply.status == 200 and reply.body == CONTENT:
                return ok("An uploaded file can be read at its public address.")
            outcome = "it gives other bytes" if reply.status == 200 else _status_of(reply)
        return failure(
            f"An uploaded file cannot be read under {self._uploads.public_url}: {outcome}.",
            "Let anyone read the bucket's objects, though not list them, or set "
            "BFF_UPLOAD_PUBLIC_URL to the CDN that serves them.",
        )

    def _grant(self, now: datetime | None = None) -> UploadGrant:
        return self._uploads.grant(self._uploads.types[0], len(CONTENT), now)

    def _put(
        self, grant: UploadGrant, body: bytes = CONTENT, headers: Mapping[str, str] | None = None
    ) -> Reply:
        headers = {**grant.headers, **(headers or {})}
        reply = self._http.send(
            "PUT", grant.url, body=body, headers=headers, timeout=TIMEOUT_SECONDS
        )
        if _is_accepted(reply):
            self._stored.add(grant.key)
        return reply

    def _delete(self, key: str) -> bool:
        url = self._uploads.bucket.presign(
            "DELETE", key, {}, now=datetime.now(UTC), seconds=GRANT_SECONDS
        )
        with suppress(CallError):
            return _is_accepted(self._http.send("DELETE", url, timeout=TIMEOUT_SECONDS))
        return False


def _is_accepted(reply: Reply) -> bool:
    return 200 <= reply.status < 300


def _status_of(reply: Reply) -> str:
    """The status and S3's error code. The rest of an error's body can quote the signature."""
    code = re.search(rb"<Code>([A-Za-z]{1,64})</Code>", reply.body)
    return f"{reply.status} {code[1].decode()}" if code else str(reply.status)


def _expect_refusal(reply: Reply, what: str, risk: str) -> Finding:
    if _is_accepted(reply):
        return failure(f"The bucket takes {what}. {risk}", "Use a store that enforces this.")
    if reply.status in (400, 401, 403, 409, 412):
        return ok(f"The bucket refuses {what}.")
    return warning(
        f"The bucket answers {what} with {_status_of(reply)}, which proves nothing.",
        "Run this again later.",
    )
