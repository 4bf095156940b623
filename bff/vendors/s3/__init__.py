"""S3 and compatible stores, which take visitors' uploads by presigned PUT."""

from bff.settings import Reader
from bff.settings.gateway import Settings
from bff.vendors.base import Vendor
from bff.vendors.s3.settings import SETTINGS, read_uploads


class S3Vendor(Vendor):
    SETTINGS = SETTINGS

    def __init__(self, read: Reader, settings: Settings) -> None:
        self.uploads = read_uploads(read)
        self.features = ["uploads"] if self.uploads else []
