import pytest

from tests.admin.console.shop import Console


@pytest.fixture
def console(shop_settings):
    """Its link has not been opened."""
    with Console(shop_settings) as running:
        yield running
