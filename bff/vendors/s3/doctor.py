"""What `bff doctor` can tell about uploads from the settings alone."""

import re
from collections.abc import Iterator, Mapping
from urllib.parse import urlsplit

from bff.finding import Finding, ok, warning
from bff.signing.sources import AllowedSources
from bff.vendors.s3.uploads import FOLDER, Uploads

_AWS_REGION = re.compile(r"(?:^|\.)s3[.-](?:dualstack\.)?([a-z-]+-\d+)\.amazonaws\.com$")
_RUNS_SCRIPTS = re.compile(r"text/html|.*[/+]xml")


def check(uploads: Uploads, sources: Mapping[str, AllowedSources]) -> Iterator[Finding]:
    """`sources` has each image server's allow-list, by the name of its setting."""
    named = _AWS_REGION.search(urlsplit(uploads.bucket.url).netloc)
    if named and named[1] != uploads.bucket.region:
        yield warning(
            f"The bucket's address is in {named[1]}, but uploads are signed for "
            f"{uploads.bucket.region}, so S3 will refuse them.",
            f"Set BFF_UPLOAD_REGION={named[1]}.",
        )
    if risky := [name for name in uploads.types if _RUNS_SCRIPTS.fullmatch(name)]:
        yield warning(
            f"BFF_UPLOAD_TYPES allows {', '.join(risky)}, which can run scripts when opened.",
            "Remove it, or serve uploads from a domain that shares no cookies with the shop.",
        )
    sample = uploads.grant(uploads.types[0], 1).public_url
    for name, allowed in sources.items():
        if allowed.allows(sample):
            yield ok(f"{name} allows uploaded files.")
        else:
            yield warning(
                f"{name} refuses uploaded files, so no image of one is signed for that server.",
                f"Add {uploads.public_url}/{FOLDER}/ to it.",
            )
