"""Job and cluster files that an old editor saved in a legacy code page."""

import pytest

from velflow import VelflowError
from velflow.jobs.document import read_document


def read(folder, text, encoding):
    (folder / "job.yaml").write_bytes(text.encode(encoding))
    return read_document(folder / "job.yaml").values


@pytest.mark.parametrize(
    ("comment", "encoding"), [("Süd… 60°", "cp1252"), ("Юг", "cp1251"), ("測線表", "shift_jis")]
)
def test_comments_may_hold_any_bytes(tmp_path, comment, encoding):
    text = f'# {comment}\ninputs: "s\\xfcd.sgy" # {comment}\nname: | # {comment}\n  a\n'
    assert read(tmp_path, text, encoding) == {"inputs": "süd.sgy", "name": "a"}


@pytest.mark.parametrize(
    "line",
    [
        "inputs: süd.sgy",
        "inputs: 'a # ü'",
        "inputs: a#ü",
        "süd: 1",
        "inputs: Ã¼",  # these two bytes happen to be valid UTF-8
        "inputs:\xa0a.sgy\nresults: out",
    ],
)
def test_a_value_is_never_guessed(tmp_path, line):
    with pytest.raises(VelflowError, match=r"line 3: .*code page.*Save the file as UTF-8"):
        read(tmp_path, f"# Süd\nname: a\n{line}\n", "cp1252")
