"""How fast a caller may go, how much it may spend, and what it has used."""
