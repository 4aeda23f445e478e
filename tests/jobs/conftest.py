"""A smaller deck for the tests of files, signals and workers, which solve it many times."""

import pytest
from commands import SMALL_DECK


@pytest.fixture
def folder(folder):
    """The usual working directory, with the pair of deck.yaml in a minimal basis."""
    (folder / "deck.yaml").write_text(SMALL_DECK.replace("6-31g", "sto-3g"))
    return folder
