"""The signer, and the checks that the image servers' schemes share. No Flask and no I/O."""
