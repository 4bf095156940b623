"""Reads settings from their sources, and checks them. Each feature declares its own."""

from bff.settings.names import Catalog, Setting
from bff.settings.reader import Reader
from bff.settings.sources import Values, from_environment, from_mapping

__all__ = ["Catalog", "Reader", "Setting", "Values", "from_environment", "from_mapping"]
