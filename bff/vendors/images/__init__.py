"""Image servers whose URLs the gateway signs, one file each."""
