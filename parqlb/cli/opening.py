"""The deck of a command line, read by rank 0 for all ranks."""

import argparse

from parqlb.deck import Deck, read_deck
from parqlb.errors import InputError
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.parallel.world import World
from parqlb.runner.checks import earlier_attributes


def open_deck(arguments: argparse.Namespace, world: World) -> Deck:
    """With --resume, it has the numbers with which the run began. Collective."""

    def read() -> Deck:
        deck = read_deck(arguments.deck, arguments.overrides)
        if not arguments.resume:
            return deck
        try:
            earlier = earlier_attributes(EvolutionPlan(arguments.output or deck.directory).paths)
        except (InputError, OSError):
            return deck  # there is no run yet, or `check_directory` will say what is wrong
        return deck.continuing(earlier)

    return Deck.from_root(read, world)
