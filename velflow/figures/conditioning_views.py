"""Gathers before and after conditioning, from a sample of their CMPs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from velflow.figures import canvas, pictures
from velflow.figures.cmp_views import draw_gather
from velflow.figures.places import keys_of
from velflow.operators.conditioning.pipeline import EditCounts
from velflow.operators.tapers import cosine_ramp
from velflow.operators.time_axis import TimeAxis
from velflow.store.manifest import DIGEST_KEY
from velflow.store.provenance import inputs_of, provenance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Gathers that are not stored are conditioned anew for the report, a whole chunk at a time.
_SAMPLED_CHUNKS, _MOST_CMPS_OF_A_CHUNK = 5, 32
_FLOOR_DECIBELS, _TAPER_SHARE = -60, 0.1
_TREATMENTS = ("spikes removed", "ringing, set to zero", "noisy, set to zero")


@dataclass(frozen=True)
class BeforeAndAfter:
    """The same few CMPs, raw and conditioned, in memory. The survey has `cmp_count` in all."""

    before: xr.Dataset
    after: xr.Dataset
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
                if is_source and np.array_equal(keys_of(before), keys_of(after)):
                    sample = _sample(after)
                    return cls(_loaded(before, sample), _loaded(after, sample), after.sizes["cmp"])
        return None

    @property
    def shown(self) -> int:
        """The position of the full gather that was edited most."""
        fold = _fold(self.after)
        edited = sum(self.after[name].values for name in EditCounts._fields if name in self.after)
        return int(np.lexsort((fold, edited + 0 * fold, fold >= 0.8 * fold.max()))[-1])

    def figure(self, *, gain: bool) -> Figure:
        """The spectra, beside the `shown` gather before and after."""
        figure = canvas.new_figure(pictures.WIDTH, 5.8)
        spectra, before, after = figure.subplots(1, 3)
        self._draw_spectra(spectra)
        draw = partial(draw_gather, gain=gain)
        draw(before, self.before.isel(cmp=[self.shown]), "Before")
        draw(after, self.after.isel(cmp=[self.shown]), "After")
        return figure

    def edit_counts(self) -> list[tuple[str, ...]]:
        """A table of the edited traces, under a row of headings; empty if none was looked for."""
        if not all(name in self.after for name in EditCounts._fields):
            return []
        traces, cmps = int(_fold(self.after).sum()), self.after.sizes["cmp"]
        where = "all" if cmps == self.cmp_count else f"a sample of {cmps:,}"
        rows = [
            (said, f"{(count := int(self.after[name].sum())):,}", f"{count / max(traces, 1):.2%}")
            for name, said in zip(EditCounts._fields, _TREATMENTS, strict=True)
        ]
        return [(f"Of the {traces:,} traces in {where} CMPs", "Edited", "Share"), *rows]

    def _draw_spectra(self, axes: Axes) -> None:
        for label, gathers, colour in (
            ("before", self.before, canvas.ORANGE),
            ("after", self.after, canvas.BLUE),
        ):
            axes.plot(*amplitude_spectrum(gathers), color=colour, lw=1.4, label=label)
        axes.margins(x=0)
        axes.set_ylim(_FLOOR_DECIBELS, 3)
        axes.grid(color=canvas.BLANK)
        axes.legend(loc="upper right", fontsize=8, frameon=False)
        canvas.label_axes(axes, "Mean amplitude spectrum", "Frequency (Hz)", "Amplitude (dB)")


def amplitude_spectrum(gathers: xr.Dataset) -> tuple[NDArray[Any], NDArray[Any]]:
    """Frequencies in Hz, and the mean spectrum of the live traces in dB below its peak.

    Each trace counts alike, however strong it is.
    """
    traces = gathers["amplitude"].values[np.isfinite(gathers["offset"].values)]
    traces = np.nan_to_num(
        traces[:: len(traces) // 1000 + 1].astype(np.float64), posinf=0, neginf=0
    )
    count = gathers.sizes["time"]
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    spectra = np.abs(scipy.fft.rfft(traces * cosine_ramp(from_end / (_TAPER_SHARE * count))))
    total = (spectra / np.maximum(spectra.mean(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    frequency = np.fft.rfftfreq(count, TimeAxis.of(gathers["time"].values).step)
    return frequency, 20 * np.log10(np.maximum(total / (total.max() or 1), 1e-6))


def _sample(gathers: xr.Dataset) -> NDArray[np.int64]:
    # Not the DataArray's, which fails if its coordinates are chunked differently.
    sizes = gathers["amplitude"].variable.chunksizes.get("cmp") or (gathers.sizes["cmp"],)
    chunks = np.split(np.arange(gathers.sizes["cmp"]), np.cumsum(sizes)[:-1])
    spread = (np.arange(_SAMPLED_CHUNKS) + 0.5) * len(chunks) / _SAMPLED_CHUNKS
    taken = [chunks[index] for index in np.unique(spread.astype(int))]
    return np.concatenate([each[:: -(-len(each) // _MOST_CMPS_OF_A_CHUNK)] for each in taken])


def _loaded(gathers: xr.Dataset, positions: NDArray[np.int64]) -> xr.Dataset:
    return gathers.drop_vars("header", errors="ignore").isel(cmp=positions).compute()


def _fold(gathers: xr.Dataset) -> NDArray[np.int64]:
    return np.isfinite(gathers["offset"].values).sum(axis=1)
