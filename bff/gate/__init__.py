"""Who is asking: one file for each check, and the loop that asks them."""
