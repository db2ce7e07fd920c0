"""Figures read from the manual, so that a test holds what a page really says."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def documented(page, wording):
    """The numbers that stand for each {} in `wording`, which must occur once on the page."""
    text = " ".join((DOCS / page).read_text().split())
    pattern = re.escape(wording).replace(re.escape("{}"), r"(\d+(?:\.\d+)?(?:e-\d+)?)")
    found = list(re.finditer(pattern, text))
    assert len(found) == 1, f"{page} says {wording!r} {len(found)} times"
    return [float(number) for number in found[0].groups()]
