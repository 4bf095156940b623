"""Measures the gateway on loopback. See `python -m bench --help` and `python -m bench.soak`."""
