"""The gate, which identifies each caller. `gate.py` runs the checks, and each has a file."""
