"""Services for which the gateway mints short-lived tokens, one file each."""
