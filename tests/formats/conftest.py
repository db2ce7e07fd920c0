import pytest

from velflow._errors import called_from


@pytest.fixture(autouse=True)
def messages_name_flags():
    """These tests check that a message names the flag that mends the file."""
    with called_from("command"):
        yield
