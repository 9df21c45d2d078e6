"""From a deck's text to validated settings, and from those to a simulation."""

from parqlb.deck.deck import Deck, parse_deck, read_deck

__all__ = ["Deck", "parse_deck", "read_deck"]
