"""The figures, tables and charts of `bff usage`, `bff calls` and the console."""
