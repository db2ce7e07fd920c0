"""All conditioning, in the order in which it is applied."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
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
        self,
        block: GatherBlock,
        statics: NDArray[np.float64] | None = None,
        is_reversed: NDArray[np.bool_] | None = None,
    ) -> tuple[GatherBlock, EditCounts]:
        """The conditioned gathers, and the counts of edited traces.

        `statics` are the seconds to add to each trace's times, before any gain or mute. With them,
        the traces that are marked in `is_reversed` are turned over.
        """
        counts, interval = np.zeros((3, len(block)), np.int32), TimeAxis.of(self.time).step
        changes = (getattr(self, each.name) for each in fields(self) if each.name != "time")
        if statics is None and not any(changes):
            return block, EditCounts(*counts)
        conditioned = np.empty(block.amplitude.shape, np.float32)
        # One gather at a time, which stays in the processor's cache through all the stages.
        for index in np.flatnonzero(block.fold):
            rows = slice(*block.start[index : index + 2])
            offset = block.offset[rows]
            traces, counts[:, index] = self._clean(block.amplitude[rows], offset, interval)
            if statics is not None:
                traces = shift_traces(traces, statics[rows] / interval)
                if is_reversed is not None:
                    traces[is_reversed[rows]] *= -1
            self._gain_and_mute(GatherBlock.single(traces, offset), interval, conditioned[rows])
        return replace(block, amplitude=conditioned), EditCounts(*counts)

    def _gain_and_mute(
        self, gather: GatherBlock, interval: float, result: NDArray[np.float32]
    ) -> None:
        taper = _TAPER_SAMPLES * interval if self.mute_taper is None else self.mute_taper
        if self.mute_silence:
            # In deep water the silence comes after the direct wave, which the top mute removes.
            beneath, window = gather.amplitude.copy(), max(round(self.mute_silence / interval), 2)
            if self.mute:
                top_mute(beneath, gather.offset, self.time, self.mute, taper)
            silent = silent_samples(beneath, window)
        if self.time_power:
            gather = gains.gain_by_time(gather, self.time, self.time_power)
        if self.agc:
            gather = gains.automatic_gain(gather, round(self.agc / 2 / interval))
        result[:] = gather.amplitude
        if self.mute:
            top_mute(result, gather.offset, self.time, self.mute, taper)
        if self.mute_silence:
            silence_mute(result, silent, window)
        if self.inner_mute:
            inner_mute(result, gather.offset, self.time, self.inner_mute, taper)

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
