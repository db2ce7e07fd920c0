"""The plan of the sums: which rows are shifted by how much, and added to which.

Stretched traces, stretched panel rows and partial stacks are all *rows* of one array, the
*memory*. A band numbers its rows in that order, and a partial stack after the rows that read it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

#: The columns of `Stacks.rows`: grid sample `n`, from FIRST up to STOP, is `memory[ADDRESS + n]`.
#: `Stacks.terms` has the same three, for a shifted row.
ADDRESS, FIRST, STOP = range(3)
#: Where a row's terms of traces begin, and those of partial stacks, and where they end.
TRACE_TERMS, STACK_TERMS, END_TERMS = range(3, 6)
ROW_COLUMNS = 6
#: The columns of `Stacks.parts`: a band's first trace, panel row and partial stack, the end of its
#: rows, and the range of panel rows that it has any terms for.
TRACES, PANEL, PARTIAL, END, FIRST_USED, STOP_USED = range(6)
PART_COLUMNS = 6
#: How many samples to either side the derivative reads.
REACH = 2


class Stacks(NamedTuple):
    """The plan for all bands. A term's two `weights` multiply its row's value and its slope."""

    parts: Any  # (band, PART_COLUMNS)
    rows: Any  # (row, ROW_COLUMNS)
    terms: Any  # (3, term)
    weights: Any  # (2, term)
