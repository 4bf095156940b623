"""The operator's page: a small app of its own, on loopback."""
