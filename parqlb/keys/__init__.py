"""How a deck's key is declared, and how its text becomes a number, a list or a formula."""
