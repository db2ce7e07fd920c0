"""Having the workers write a file, a block of CMPs each. The driver sees only sizes and receipts.

sizes known, and fit for the storage:    block ──▶ part ─────────────────┐
otherwise:                               block ──▶ piece ─┬─▶ part ──────┼─▶ publish
                                         block ──▶ piece ─┘              ┘
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, RunError
from velflow.cluster.preflight import where_reachable
from velflow.engine.inputs import files_read
from velflow.engine.planner import Call
from velflow.engine.runner import in_order, run_blocks, run_calls
from velflow.files.assembly import Assembly, Bytes
from velflow.files.locations import display
from velflow.store.schema import name_cmps

Finding = TypeVar("Finding")

_JOINED_BYTES = 32 * 2**20  # so that a task which only copies is worth sending


@dataclass(frozen=True)
class ExportFile:
    """The file that `store` is being exported to."""

    assembly: Assembly
    store: xr.Dataset

    def __str__(self) -> str:
        return display(self.assembly.url)

    def write(
        self,
        encode: Callable[..., tuple[Bytes, Finding]],
        arguments: Callable[[int], Sequence[Any]],
        blocks: Sequence[NDArray[np.int64]],
        *,
        sizes: Sequence[int] | None = None,
        ending: Callable[[Sequence[Finding]], bytes] = lambda _: b"",
    ) -> list[Finding]:
        """Write a piece for each of `blocks`, the positions of its CMPs, and return the findings.

        ``encode(*arguments(index))`` gives a piece's bytes, and some small finding about them.
        Give either the pieces' `sizes` in bytes or, for text, any `ending` that depends on the
        findings.
        """
        assembly, numbers = self.assembly, self.store["cmp"].values
        offsets = None
        if sizes is not None and len(assembly.parts(sizes)) == len(sizes):
            offsets = list(accumulate(sizes, initial=0))

        write_piece = partial(_write_piece, assembly, encode)

        def call(index: int) -> Call:
            span = None if offsets is None else (offsets[index], offsets[index + 1])
            return Call(write_piece, index, span, *arguments(index))

        with where_reachable(f"Writing {self}", files_read(self.store), assembly.marker):
            ended = run_blocks(
                call,
                len(blocks),
                "exporting",
                lambda index: name_cmps(numbers[np.sort(blocks[index])]),
            )
            names, written, findings = map(list, zip(*in_order(ended), strict=True))
            if last := ending(findings):
                names.append(assembly.set_aside(last))
                written.append(len(last))
            receipts = self._join(names, written) if offsets is None else names
        assembly.receipts, assembly.size = receipts, sum(written)
        return findings

    def _join(self, names: Sequence[str], sizes: Sequence[int]) -> list[str]:
        offsets = list(accumulate(sizes, initial=0))
        parts = self.assembly.parts(sizes, _JOINED_BYTES)
        calls = [(n, offsets[x.start], names[x.start : x.stop]) for n, x in enumerate(parts)]
        ended = run_calls(self.assembly.join, calls, "joining", lambda n: f"Part {n + 1} of {self}")
        return list(in_order(ended))


def _write_piece(
    assembly: Assembly,
    encode: Callable[..., tuple[Bytes, Any]],
    index: int,
    span: tuple[int, int] | None,
    *arguments: Any,
) -> tuple[str, int, Any] | InputError:
    """The piece's name or, if it has a `span` in the file, its receipt; its size; its finding."""
    try:
        data, finding = encode(*arguments)
    except InputError as error:
        return error
    if span is None:
        return assembly.set_aside(data), len(data), finding
    if len(data) != (size := span[1] - span[0]):
        raise RunError(f"These traces were to take {size:,} bytes, but take {len(data):,}.")
    return assembly.write(index, span[0], [data]), size, finding
