"""Gathers before and after conditioning, from a sample of their CMPs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from velflow.figures import canvas, pictures
from velflow.figures.cmp_views import draw_gather
from velflow.figures.excerpts import one_gather
from velflow.figures.places import has_same_cmps, name_cmps_of
from velflow.figures.worker_calls import Call, Reader, results_of
from velflow.operators.conditioning.pipeline import EditCounts
from velflow.operators.gather_block import GatherBlock
from velflow.operators.tapers import cosine_ramp
from velflow.operators.time_axis import TimeAxis
from velflow.store.manifest import DIGEST_KEY
from velflow.store.provenance import inputs_of, provenance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Gathers that are not stored are conditioned anew for the report, a whole chunk at a time.
_SAMPLED_CHUNKS, _MOST_CMPS_OF_A_CHUNK = 5, 32
_MOST_SPECTRA, _FULL_SHARE = 1000, 0.8
_FLOOR_DECIBELS, _TAPER_SHARE = -60, 0.1
_TREATMENTS = ("spikes removed", "ringing, set to zero", "noisy, set to zero")


@dataclass(frozen=True)
class BeforeAndAfter:
    """What a sample of `sampled` CMPs shows of a survey's `cmp_count`, raw and conditioned.

    `gathers` are excerpts of the full gather that was edited most, and `spectra` are as
    `_summed_spectra` gives them. `edited` counts, by each of `EditCounts`, among `traces`.
    """

    gathers: list[xr.Dataset]
    spectra: list[NDArray[np.float64]]
    edited: dict[str, int]
    traces: int
    sampled: int
    cmp_count: int

    @classmethod
    def among(cls, gathers: Sequence[xr.Dataset]) -> BeforeAndAfter | None:
        """The first of `gathers` that `condition` made from another of them, and that other."""
        for after in gathers:
            record = provenance_of(after)
            source = next(iter(inputs_of(record)), {})
            for before in gathers if record.get("step") == "condition" else ():
                is_source = source.get("digest") == before.attrs.get(DIGEST_KEY)
                is_source &= (source.get("provenance") or {}) == provenance_of(before)
                if is_source and has_same_cmps(before, after):
                    return cls._measured(before, after)
        return None

    @classmethod
    def _measured(cls, before: xr.Dataset, after: xr.Dataset) -> BeforeAndAfter:
        parts, names = _sample(after), [name for name in EditCounts._fields if name in after]
        sample = np.concatenate(parts)
        fold = after["fold"].values[sample]
        readers = [Reader(before), Reader(after), *(Reader(after, name) for name in names)]
        every = [each["fold"].values[sample].sum() // _MOST_SPECTRA + 1 for each in (before, after)]
        calls = [
            Call(
                name_cmps_of(after, part),
                _measure,
                [_FULL_SHARE * fold.max(), every, *(reader.at(part) for reader in readers)],
            )
            for part in parts
        ]
        ranks, rows, traces, spectra, edited = zip(*results_of(calls, "sampling"), strict=True)
        best = max(range(len(parts)), key=lambda index: (ranks[index], index))
        gathers = [
            one_gather(store, parts[best][rows[best]], *held)
            for store, held in zip((before, after), traces[best], strict=True)
        ]
        counts = dict(zip(names, np.sum(edited, axis=0).tolist(), strict=True))
        totals = [np.sum(each, axis=0) for each in zip(*spectra, strict=True)]
        return cls(gathers, totals, counts, int(fold.sum()), len(sample), after.sizes["cmp"])

    def figure(self, *, gain: bool) -> Figure:
        """The spectra, beside the gather before and after."""
        figure = canvas.new_figure(pictures.WIDTH, 5.8)
        spectra, before, after = figure.subplots(1, 3)
        self._draw_spectra(spectra)
        draw_gather(before, self.gathers[0], "Before", gain=gain)
        draw_gather(after, self.gathers[1], "After", gain=gain)
        return figure

    def edit_counts(self) -> list[tuple[str, ...]]:
        """A table of the edited traces, under a row of headings; empty if none was looked for."""
        if len(self.edited) < len(_TREATMENTS):
            return []
        where = "all" if self.sampled == self.cmp_count else f"a sample of {self.sampled:,}"
        rows = [
            (said, f"{count:,}", f"{count / max(self.traces, 1):.2%}")
            for count, said in zip(self.edited.values(), _TREATMENTS, strict=True)
        ]
        return [(f"Of the {self.traces:,} traces in {where} CMPs", "Edited", "Share"), *rows]

    def decibels(self) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        """Before and after: frequencies in Hz, and the mean spectrum in dB below its peak."""
        return [
            (
                np.fft.rfftfreq(gather.sizes["time"], TimeAxis.of(gather["time"].values).step),
                20 * np.log10(np.maximum(total / (total.max() or 1), 1e-6)),
            )
            for gather, total in zip(self.gathers, self.spectra, strict=True)
        ]

    def _draw_spectra(self, axes: Axes) -> None:
        before, after = self.decibels()
        axes.plot(*before, color=canvas.ORANGE, lw=1.4, label="before")
        axes.plot(*after, color=canvas.BLUE, lw=1.4, label="after")
        axes.margins(x=0)
        axes.set_ylim(_FLOOR_DECIBELS, 3)
        axes.grid(color=canvas.BLANK)
        axes.legend(loc="upper right", fontsize=8, frameon=False)
        canvas.label_axes(axes, "Mean amplitude spectrum", "Frequency (Hz)", "Amplitude (dB)")


def _sample(gathers: xr.Dataset) -> list[NDArray[np.int64]]:
    """The positions of some CMPs in each of a few chunks."""
    # Not the DataArray's, which fails if its coordinates are chunked differently.
    sizes = gathers["amplitude"].variable.chunksizes.get("cmp") or (gathers.sizes["cmp"],)
    edges = np.cumsum((0, *sizes))
    spread = (np.arange(_SAMPLED_CHUNKS) + 0.5) * len(sizes) / _SAMPLED_CHUNKS
    return [
        np.arange(edges[index], edges[index + 1], -(-sizes[index] // _MOST_CMPS_OF_A_CHUNK))
        for index in np.unique(spread.astype(int))
    ]


def _measure(
    full_fold: float,
    every: Sequence[int],
    before: GatherBlock,
    after: GatherBlock,
    *edited: NDArray[Any],
) -> tuple[Any, ...]:
    """Of some CMPs: the rank, row and traces of the best to show; the spectra; and the counts.

    The spectra are of `every` so many traces, before and after.
    """
    merits = after.fold >= full_fold, sum(edited, 0 * after.fold), after.fold
    row, blocks = int(np.lexsort(merits[::-1])[-1]), (before, after)
    return (
        tuple(int(merit[row]) for merit in merits),
        row,
        [tuple(array.copy() for array in list(block)[row]) for block in blocks],
        [_summed_spectra(x.amplitude[::step]) for x, step in zip(blocks, every, strict=True)],
        [int(counts.sum()) for counts in edited],
    )


def _summed_spectra(traces: NDArray[Any]) -> NDArray[np.float64]:
    """The sum of the amplitude spectra. Each trace counts alike, however strong it is."""
    count = traces.shape[1]
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    spectra = np.abs(scipy.fft.rfft(traces * cosine_ramp(from_end / (_TAPER_SHARE * count))))
    return (spectra / np.maximum(spectra.mean(axis=1, keepdims=True), 1e-300)).sum(axis=0)
