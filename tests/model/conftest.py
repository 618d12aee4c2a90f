import pytest

from model import search
from model.trial import play


@pytest.fixture(scope="package")
def trials(tmp_path_factory):
    """The whole run, with the server's answers."""
    return play(tmp_path_factory.mktemp("model"), search.trials())
