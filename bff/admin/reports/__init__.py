"""Where the money went: the figures and charts of `bff usage` and the console."""
