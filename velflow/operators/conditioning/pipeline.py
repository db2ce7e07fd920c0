"""All conditioning, in the order in which it is applied."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.conditioning import bad_traces, gains
from velflow.operators.conditioning.bandpass import band_pass
from velflow.operators.conditioning.mutes import (
    MuteCurve,
    inner_mute,
    silence_mute,
    silent_samples,
    top_mute,
)
from velflow.operators.gather_block import GatherBlock
from velflow.operators.sinc import shift_traces
from velflow.operators.time_axis import TimeAxis

_TAPER_SAMPLES = 10


class EditCounts(NamedTuple):
    """For each gather, how many traces had spikes removed, and how many were set to zero."""

    spiky_traces: NDArray[np.int32]
    ringing_traces: NDArray[np.int32]
    noisy_traces: NDArray[np.int32]


@dataclass(frozen=True)
class Conditioning:
    """What to do to raw traces. `bandpass` is in Hz, and times and windows are in seconds.

    Spikes go first, or the filter would smear them. Bad traces are found after it, since it may
    have repaired them. Silence is found before the gains, which would hide it. Mutes come last, or
    AGC would undo their tapers.
    """

    time: NDArray[np.float64]
    bandpass: tuple[float, ...] | None = None
    edit_traces: bool = False
    time_power: float = 0
    agc: float | None = None
    mute: MuteCurve | None = None
    inner_mute: MuteCurve | None = None
    mute_taper: float | None = None
    mute_silence: float | None = None

    def __call__(self, block: GatherBlock) -> GatherBlock:
        return self.apply(block)[0]

    def apply(
        self, block: GatherBlock, statics: NDArray[np.float64] | None = None
    ) -> tuple[GatherBlock, EditCounts]:
        """The conditioned gathers, and the counts of edited traces.

        `statics` are the seconds to add to each trace's times, before any gain or mute.
        """
        counts, interval = np.zeros((3, len(block)), np.int32), TimeAxis.of(self.time).step
        if self.bandpass or self.edit_traces:
            cleaned = np.empty_like(block.amplitude)
            for index in np.flatnonzero(block.fold):
                rows = slice(*block.start[index : index + 2])
                cleaned[rows], counts[:, index] = self._clean(
                    block.amplitude[rows], block.offset[rows], interval
                )
            block = replace(block, amplitude=cleaned)
        if statics is not None:
            block = replace(block, amplitude=shift_traces(block.amplitude, statics / interval))
        weights = self._mutes(block, interval)
        if self.time_power:
            block = gains.gain_by_time(block, self.time, self.time_power)
        if self.agc:
            block = gains.automatic_gain(block, round(self.agc / 2 / interval))
        if weights is not None:
            block = replace(block, amplitude=block.amplitude * weights)
        return block, EditCounts(*counts)

    def _mutes(self, block: GatherBlock, interval: float) -> NDArray[np.float32] | None:
        """(trace, time): the weights of all the mutes together."""
        taper = _TAPER_SAMPLES * interval if self.mute_taper is None else self.mute_taper
        weights = [top_mute(block.offset, self.time, self.mute, taper)] if self.mute else []
        if self.mute_silence:
            # In deep water the silence comes after the direct wave, which the top mute removes.
            beneath = block.amplitude * weights[0] if weights else block.amplitude
            window = max(round(self.mute_silence / interval), 2)
            if (silent := silent_samples(beneath, window)).any():
                weights.append(silence_mute(silent, len(self.time), window))
        if self.inner_mute:
            weights.append(inner_mute(block.offset, self.time, self.inner_mute, taper))
        return reduce(np.multiply, weights) if weights else None

    def _clean(
        self, traces: NDArray[np.float32], offset: NDArray[np.float64], interval: float
    ) -> tuple[NDArray[np.float32], tuple[int, int, int]]:
        spiky = 0
        if self.edit_traces:
            traces, spiky = bad_traces.remove_spikes(traces)
        if self.bandpass:
            traces = band_pass(traces, interval, self.bandpass)
        if not self.edit_traces:
            return traces, (0, 0, 0)
        ringing = bad_traces.is_ringing(traces)
        noisy = bad_traces.is_noisy(traces, offset) & ~ringing
        if (bad := ringing | noisy).any():
            traces = np.where(bad[:, None], np.float32(0), traces)
        return traces, (spiky, int(ringing.sum()), int(noisy.sum()))
