"""The console: a web page for the operator, served on loopback by an app of its own."""
