import shutil

import pytest
from small_run import command, write_deck


@pytest.fixture(scope="session")
def deck(tmp_path_factory):
    return write_deck(tmp_path_factory.mktemp("deck"))


@pytest.fixture(scope="session")
def unbroken(deck):
    """The directory of the deck's run on one rank, in one go."""
    command(deck, "-o", deck.parent / "unbroken")
    return deck.parent / "unbroken"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def finished(unbroken, out):
    """A copy of the unbroken run, to do harm to."""
    return shutil.copytree(unbroken, out)
