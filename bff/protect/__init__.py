"""`@gateway.protect`, which puts a host app's own views behind the gate."""
