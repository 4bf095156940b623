"""Every setting, gathered from its sources and checked once, at the start."""

from bff.settings.model import Settings
from bff.settings.parse import parse_settings
from bff.settings.sources import Values, from_mapping, from_surroundings

__all__ = ["Settings", "Values", "from_mapping", "from_surroundings", "parse_settings"]
