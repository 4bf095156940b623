"""A bucket on S3 or a compatible store, and presigned URLs for it (AWS Signature Version 4)."""

import hashlib
import hmac
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from urllib.parse import quote, urlencode, urlsplit

ALGORITHM = "AWS4-HMAC-SHA256"


@dataclass(frozen=True, repr=False)
class Bucket:
    """A bucket's address and the credentials that may write to it."""

    url: str  # with no slash at its end, no default port, and a path that needs no escapes
    region: str
    access_key_id: str
    secret_access_key: str

    def copy_source(self, key: str) -> str:
        """Return "/bucket/key", as x-amz-copy-source takes it. The bucket's name is inferred."""
        address = urlsplit(self.url)
        if named := re.match(r"(.+)\.s3[.-]", address.netloc):
            return f"/{named[1]}{address.path}/{key}"
        return f"{address.path or '/' + address.netloc.partition('.')[0]}/{key}"

    def presign(
        self, method: str, key: str, headers: Mapping[str, str], *, now: datetime, seconds: int
    ) -> str:
        """Return a URL for one request on `key`, valid for `seconds` from `now`, which is in UTC.

        The request must carry `headers` with exactly these values. Its body is not signed.
        """
        address = urlsplit(f"{self.url}/{quote(key)}")
        timestamp = now.strftime("%Y%m%dT%H%M%SZ")
        scope = (timestamp[:8], self.region, "s3", "aws4_request")
        signed = {name.lower(): value for name, value in headers.items()} | {"host": address.netloc}
        names = sorted(signed)
        parameters = {  # in the sorted order that the signature needs
            "X-Amz-Algorithm": ALGORITHM,
            "X-Amz-Credential": "/".join((self.access_key_id, *scope)),
            "X-Amz-Date": timestamp,
            "X-Amz-Expires": seconds,
            "X-Amz-SignedHeaders": ";".join(names),
        }
        query = urlencode(parameters, quote_via=quote)
        header_lines = "".join(f"{name}:{signed[name]}\n" for name in names)
        canonical_request = "\n".join(
            (method, address.path, query, header_lines, ";".join(names), "UNSIGNED-PAYLOAD")
        )
        request_hash = hashlib.sha256(canonical_request.encode()).hexdigest()
        string_to_sign = "\n".join((ALGORITHM, timestamp, "/".join(scope), request_hash))

        signing_key = f"AWS4{self.secret_access_key}".encode()
        for part in scope:
            signing_key = hmac.digest(signing_key, part.encode(), "sha256")
        signature = hmac.digest(signing_key, string_to_sign.encode(), "sha256").hex()
        return f"{address.geturl()}?{query}&X-Amz-Signature={signature}"
