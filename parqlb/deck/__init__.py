"""A deck's text becomes validated settings here, and those become a sheet and a calculation."""

from parqlb.deck.deck import Deck, parse_deck, read_deck

__all__ = ["Deck", "parse_deck", "read_deck"]
