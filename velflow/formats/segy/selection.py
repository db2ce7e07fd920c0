"""Choosing traces by the values of their header words."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

_FORM = "write it as WORD=VALUES, as in trace_id=12 or shot=101:140,150"


def values_as_text(values: Any) -> str:
    """A number, a slice, a range or a list of those, as `--select` spells it."""
    if isinstance(values, slice):
        ends = (values.start, values.stop, *([values.step] if values.step else []))
        return ":".join("" if end is None else str(end) for end in ends)
    if isinstance(values, range) and values.step > 0 and values:
        return f"{values[0]}:{values[-1]}:{values.step}"
    values = values.__array__().tolist() if hasattr(values, "__array__") else values
    if isinstance(values, Iterable) and not isinstance(values, str):
        return ",".join(map(values_as_text, values))
    return str(values).replace(" ", "")


def parse_values(text: str) -> list[tuple[float, float, float]]:
    """The first, last and step (0 for any value between) of each `A` or `FIRST:LAST[:STEP]`."""
    ranges = []
    for part in text.split(","):
        ends = part.split(":")
        first, last, step = [*ends, *([part] if len(ends) == 1 else []), ""][:3]
        try:
            numbers = float(first or "-inf"), float(last or "inf"), float(step or 0)
        except ValueError:
            raise ValueError(_FORM) from None
        if not part or len(ends) > 3 or any(map(math.isnan, numbers)) or (step and not first):
            raise ValueError(_FORM)
        if numbers[1] < numbers[0] or numbers[2] < 0:
            raise ValueError(f"the range {part} is reversed")
        ranges.append(numbers)
    return ranges


def parse_selection(given: Any) -> dict[str, str]:
    """Each word's values, from a mapping or from texts like `shot=1,2,trace_id=12`."""

    from velflow.formats.segy.words import Word, name_or_place  # NumPy is slow to import

    if isinstance(given, str | list | tuple):
        texts = [given] if isinstance(given, str) else map(str, given)
        pairs = [x.split("=") for text in texts for x in re.split(r",(?=[^,]*=)", text)]
    else:
        pairs = [list(pair) for pair in given.items()] if hasattr(given, "items") else [[]]
    selection: dict[str, str] = {}
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(_FORM)
        word, text = name_or_place(str(pair[0])), values_as_text(pair[1])
        parse_values(text)
        name = f"{word.byte}:{word.type}" if isinstance(word, Word) else word
        selection[name] = f"{selection[name]},{text}" if name in selection else text
    return dict(sorted(selection.items()))


def is_among(values: Any, text: str) -> Any:
    """Which of an array's `values` the text of `--select` takes in."""
    chosen = values != values
    for first, last, step in parse_values(text):
        within = (values >= first) & (values <= last)
        chosen |= within & ((values - first) % step == 0) if step else within
    return chosen
