"""The forty cards of a text header: velflow's own, or a survey's with a history added."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from velflow.formats.segy.file_header import NMO_MARK

_CARDS, _WIDTH, _MARGIN = 40, 80, 4
_EMPTY_CARD = re.compile(r"(C ?\d*)?\s*")


def new_text_header(text: Sequence[str], revision: int) -> bytes:
    """Numbered cards. Long lines are wrapped, and the first 38 are kept."""
    lines = [part for line in map(_plain, text) for part in textwrap.wrap(line, 76) or [""]]
    lines = (lines + [""] * _CARDS)[: _CARDS - 2]  # the standard prescribes the last two
    lines += ["SEG Y REV1" if revision == 1 else "SEG-Y_REV2.1", "END TEXTUAL HEADER"]
    return _encoded([f"C{number:2} {line}" for number, line in enumerate(lines, 1)])


def continued_text_header(original: str, history: Sequence[str]) -> bytes:
    """`original` with the lines of `history` on its empty cards, or else after its shortest."""
    lines = original.replace(NMO_MARK, "").split("\n")
    cards = [line[at : at + _WIDTH] for line in lines for at in range(0, len(line) or 1, _WIDTH)]
    if len(cards) > _CARDS:
        cards = textwrap.wrap(" ".join(original.replace(NMO_MARK, "").split()), _WIDTH)
    cards = (cards + [""] * _CARDS)[:_CARDS]
    parts = [x for line in map(_plain, history) for x in textwrap.wrap(line, _WIDTH - _MARGIN)]
    empty = [at for at, card in enumerate(cards) if _EMPTY_CARD.fullmatch(card)]
    # The last run of empty cards comes first: the others set the user's paragraphs apart.
    run = max((at for at in empty if at - 1 not in empty), default=0)
    places = sorted(sorted(empty, key=lambda at: (at < run, abs(at - run)))[: len(parts)])
    for at, part in zip(places, parts, strict=False):
        cards[at] = f"C{at + 1:2} {part}"
    for part in parts[len(places) :]:
        at = min(reversed(range(_CARDS)), key=lambda at: len(cards[at]))
        if len(cards[at]) + len(NMO_MARK) + 2 <= _WIDTH:
            cards[at] = f"{cards[at]}  {part}"[:_WIDTH]
        elif part == parts[0]:  # with no room anywhere, the card that only ends the header yields
            cards[-1] = f"C{_CARDS} {part}"
    return _encoded(cards)


def _plain(line: str) -> str:
    return "".join(c if " " <= c <= "~" else "?" for c in line)


def _encoded(cards: Sequence[str]) -> bytes:
    return "".join(card.ljust(_WIDTH) for card in cards).encode("cp037", "replace")
