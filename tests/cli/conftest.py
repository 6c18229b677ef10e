import pytest
from PIL import Image

from tests.helpers import random_pixels


@pytest.fixture(autouse=True)
def pixels(in_empty_folder):
    """Each test runs in a folder that holds these as in.png."""
    Image.fromarray(values := random_pixels(12, 17, 3)).save("in.png")
    return values


@pytest.fixture
def error_line(capfd):
    def only_line():
        (line,) = capfd.readouterr().err.splitlines()
        return line

    return only_line
