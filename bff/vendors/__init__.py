"""Each outside service, and the one list of them."""

from bff.vendors.ai import ApisVendor
from bff.vendors.base import Vendor
from bff.vendors.images.cloudinary import CloudinaryVendor
from bff.vendors.images.imagekit import ImageKitVendor
from bff.vendors.images.imgix import ImgixVendor
from bff.vendors.images.imgproxy import ImgproxyVendor
from bff.vendors.images.thumbor import ThumborVendor
from bff.vendors.s3 import S3Vendor
from bff.vendors.snowcone import SnowconeVendor
from bff.vendors.tokens.droplinked import DroplinkedVendor
from bff.vendors.tokens.neuroon import NeuroonVendor

VENDORS: tuple[type[Vendor], ...] = (
    SnowconeVendor,
    ThumborVendor,
    ImgproxyVendor,
    ImgixVendor,
    CloudinaryVendor,
    ImageKitVendor,
    DroplinkedVendor,
    NeuroonVendor,
    ApisVendor,
    S3Vendor,
)
