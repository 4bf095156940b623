"""Signatures and tokens. Pure code: no Flask, no I/O, one file per format."""
