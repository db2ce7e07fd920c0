"""The fast transform against band-limited interpolation in float64, and against its transpose."""

import pickle
from functools import partial

import numpy as np
import pytest

import velflow
from tests import reference
from tests.kernels.cases import Geometry, band_limited, check_transposed, dense
from tests.reference import relative_error
from velflow.kernels.codegen import instructions
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms import coherence_sums
from velflow.operators.transforms.coherence import coherence_block

_, *SLOWER = instructions.available()
VELTRAN = {"method": "veltran", "antialias": 0}


def errors(geometry, gather, rows=slice(None)):
    """Of the fast sum and of the linear footprint."""
    expected = reference.band_limited_sum(gather, geometry.time, geometry.offset, geometry.p[rows])
    panels = (geometry.transform(method="sum", fast=f).adjoint(gather) for f in (True, False))
    return [relative_error(panel[rows], expected) for panel in panels]


@pytest.mark.parametrize("regime", ["ordinary", "late", "upward"])
def test_the_sum_errs_no_more_than_the_linear_footprint(regime):
    sparse = [(Geometry.draw(seed, regime), slice(None), 1.001) for seed in range(12)]
    share = 0.8 if regime == "ordinary" else 1.001
    full = [(dense(seed, regime), slice(2, None, 14), share) for seed in range(3)]
    for geometry, rows, most in sparse + full:
        fast, linear = errors(geometry, geometry.noise(geometry.offset, 1)[0], rows)
        # Where no curve moves by a whole sample, the linear footprint has little to interpolate.
        moved = np.sqrt(geometry.time[0] ** 2 + geometry.p.max() * np.nanmax(geometry.offset**2))
        is_flat = regime == "late" and moved - geometry.time[0] < np.diff(geometry.time)[0]
        assert fast <= (0.03 if is_flat else most * linear)


@pytest.mark.parametrize("period", [4, 10, 30, 100])
def test_it_does_so_at_any_frequency(period):
    geometry = dense(4)
    phase = geometry.random.uniform(0, 2 * np.pi, (len(geometry.offset), 1))
    samples = len(geometry.time)
    gather = np.hanning(samples) * np.sin(2 * np.pi * np.arange(samples) / period + phase)
    fast, linear = errors(geometry, gather, slice(2, None, 14))
    assert fast < 0.8 * linear


def test_the_pair_passes_the_dot_test():
    for regime in "ordinary", "late", "upward":
        for geometry in *(Geometry.draw(seed, regime) for seed in range(10)), dense(1, regime):
            gathers, panels = (geometry.noise(rows, 2) for rows in (geometry.offset, geometry.p))
            for options in {"method": "sum"}, VELTRAN:
                operator = geometry.transform(**options, fast=True)
                summed = operator.adjoint(gathers)
                check_transposed(gathers, panels, summed, operator.forward(panels))


@pytest.mark.parametrize("slower", SLOWER)
def test_the_instruction_sets_agree(slower, monkeypatch):
    def results():
        for geometry in Geometry.draw(1), Geometry.draw(2, "upward"), dense(0), dense(1, "upward"):
            gather, panel = (geometry.noise(rows, 1) for rows in (geometry.offset, geometry.p))
            operator = geometry.transform(method="sum", fast=True)
            yield from (operator.adjoint(gather), operator.forward(panel))
            yield geometry.semblance(gather, fast=True)

    fastest = list(results())
    monkeypatch.setenv(instructions.VARIABLE, slower)
    for result, expected in zip(results(), fastest, strict=True):
        assert relative_error(result, expected) < 1e-5


@pytest.mark.parametrize("weighting", ["modeling", "pseudounitary", "analysis"])
def test_veltran_has_its_weights(weighting):
    """On slow waves, where the exact transform's interpolation is as good as any."""
    geometry = dense(0)
    samples = len(geometry.time)
    wave = np.hanning(samples) * np.sin(np.arange(samples) / 12 + geometry.offset[:, None] / 900)
    fast, exact = (
        geometry.transform(**VELTRAN, weighting=weighting, fast=fast).adjoint(wave)
        for fast in (True, False)
    )
    assert relative_error(fast, exact) < 2e-3


def test_extreme_geometry_is_summed_and_not_refused():
    random = np.random.default_rng(0)
    for samples, start, offset, p in [
        (2, 0, [0, 10], [1e-7]),
        (50, -80, [100, 200], [1e-7, 2e-7]),
        (300, 0, [0] * 9, [1e-7, -1e-7]),
        (300, 0, [700] * 40, np.linspace(0, 5e-7, 50)),
        (300, 0, np.arange(40) * 30, [3e-7] * 20),
        (300, 0, np.arange(40) * 30, [1e-30, 1e-7, 1e-3, 1e30, -1e30]),
        (300, 1e6, np.arange(40) * 3e3, np.linspace(1e-7, 5e-7, 50)),
        (9000, 0, [5e3, 4e4], [1e-7, 5e-7]),
    ]:
        time = (start + np.arange(samples)) * 0.004
        geometry = Geometry(time, np.array(offset, float), np.array(p), random)
        gathers, panels = (geometry.noise(rows, 1) for rows in (geometry.offset, geometry.p))
        operator = geometry.transform(method="sum", fast=True)
        summed = operator.adjoint(gathers)
        check_transposed(gathers, panels, summed, operator.forward(panels))
        assert relative_error(summed, geometry.transform(method="sum").adjoint(gathers)) < 0.08
        fast, exact = (geometry.semblance(gathers, fast=fast) for fast in (True, False))
        assert abs(fast - exact).mean() < 0.03


def test_an_operator_outlives_others_and_a_pickle():
    one, other = dense(0), dense(1)
    gather, operator = one.noise(one.offset, 1), one.transform(method="sum", fast=True)
    before = operator.adjoint(gather)
    other.semblance(other.noise(other.offset, 1), fast=True)
    np.testing.assert_array_equal(operator.adjoint(gather), before)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(operator)).adjoint(gather), before)


def reflections(geometry, noise=0.3):
    """Events all the way down, on a few rows of the axis, over band-limited noise."""
    time, offset, random = geometry.time, geometry.offset, geometry.random
    frequency = 0.1 / np.diff(time)[0]
    events = (
        reference.event(time, offset, tau, random.choice(geometry.p), frequency)
        for tau in time[20::45]
    )
    return np.float32(sum(events) + noise * band_limited(random, (len(offset), len(time))))


@pytest.mark.parametrize("method", ["semblance", "ab_semblance"])
def test_coherence_follows_the_exact_one_through_mutes_and_at_any_scale(method):
    for seed, scale, stretch in (0, 1, 1.5), (1, 1e-20, 1.2), (2, 3e14, np.inf), (3, 1, 3):
        geometry = dense(seed)
        gather = reflections(geometry) * scale
        gather[np.arange(gather.shape[1]) < abs(geometry.offset[:, None]) / 20] = 0
        gather[::7], gather[1::7, 200:260] = 0, 0
        options = {"method": method, "stretch": stretch}
        fast, exact = (geometry.semblance(gather, fast=f, **options) for f in (True, False))
        assert fast.min() >= 0 and fast.max() <= 1
        assert np.corrcoef(fast.ravel(), exact.ravel())[0, 1] > 0.99
        assert np.mean((fast == 0) != (exact == 0)) < 2e-3


def test_coherence_has_no_seam_between_bands():
    """Averaged over rows and gathers, it is the same share of the exact one at every time."""
    time, offset = np.arange(1000) * 0.004, np.arange(60) * 50.0
    gathers = band_limited(np.random.default_rng(0), (8, 60, 1000))
    fast, exact = (
        velflow.semblance(gathers, time, offset, velocity=np.arange(1400, 4576, 25), fast=fast)
        for fast in (True, False)
    )
    share = (fast.mean(axis=(0, 1)) / np.maximum(exact.mean(axis=(0, 1)), 1e-9))[20:-10]
    assert abs(share - 1).max() < 0.05 and abs(np.diff(share)).max() < 0.025


def test_ringing_beside_a_clean_event_does_not_look_coherent():
    time, offset = np.arange(750) * 0.004, np.arange(100, 3000, 50.0)
    gather = reference.event(time, offset, 2.0, 2500**-2, frequency=40)
    gather += 1e-6 * np.random.default_rng(0).standard_normal(gather.shape)
    velocity = np.arange(1400, 4500, 25)
    fast, exact = (
        velflow.semblance(gather, time, offset, velocity=velocity, fast=fast)
        for fast in (True, False)
    )
    assert fast[exact < 0.1].max() < 0.25


@pytest.mark.parametrize("method", ["semblance", "ab_semblance"])
@pytest.mark.parametrize("fast", [False, True])
def test_supergathers_that_add_sums_equal_those_that_join_traces(method, fast):
    geometry = dense(0)
    start = np.array([0, 40, 40, 41, 90, 120, 150])
    amplitude = reflections(geometry)
    amplitude[90:120] *= 3
    amplitude[120:] *= 1e-30
    block = GatherBlock(amplitude, geometry.offset, start)
    members = np.array([[-1, 0, 1], [0, 1, 2], [1, -1, 1], [2, 3, 4], [3, 4, 5], [5, -1, -1]])
    options = {"method": method, "time_step": 3}
    axes = geometry.time, geometry.p
    added = coherence_block(block, *axes, members=members, fast=fast, **options)
    joined = coherence_block(GatherBlock.joined(block, members), *axes, **options)
    assert not added[2].any()
    for panel, expected in zip(added, joined, strict=True):
        assert relative_error(panel, expected) < (0.1 if fast else 1e-5)


@pytest.mark.parametrize("regime", ["ordinary", "late", "upward"])
def test_the_ratio_taken_while_resampling_is_that_of_the_kept_sums(regime, monkeypatch):
    cases = []
    for seed, time_step in enumerate([1, 2, 3, 1, 7, 13]):
        geometry = dense(seed, regime) if seed < 2 else Geometry.draw(seed, regime)
        traces = geometry.noise(geometry.offset, 1)[0].astype(np.float32)
        traces[geometry.random.uniform(size=traces.shape) < 0.2 * (seed % 2)] = 0
        window = (2 + 5 * seed) * np.diff(geometry.time)[0]
        block = GatherBlock.single(traces, geometry.offset.astype(float))
        options = {"window": window, "time_step": time_step, "fast": True}
        cases.append(partial(coherence_block, block, geometry.time, geometry.p, **options))
    with monkeypatch.context() as patched:
        patched.delattr(coherence_sums, "from_sums")
        fused = [case() for case in cases]
    monkeypatch.setattr(coherence_sums, "takes_ratio", lambda _: False)
    for case, panel in zip(cases, fused, strict=True):
        assert np.array_equal(case(), panel)
    assert fused[0].any()
