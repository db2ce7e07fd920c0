"""Every kernel against the float64 reference, on random geometry.

Each case draws several geometries, since compiling is what takes the time. The fastest
instruction set runs every kernel; the others, and the rarer regimes, run those that differ most.
"""

import numpy as np
import pytest

import velflow
from tests.kernels.cases import GATHERS, KERNELS, Geometry, check_coherence, check_linear
from velflow.kernels.codegen import instructions

FASTEST, *SLOWER = instructions.available()
SEEDS = range(8)
# An instruction set, a regime, a kernel, and how many gathers: batches are compiled separately.
CASES = [
    *((FASTEST, "ordinary", name, GATHERS) for name in KERNELS),
    *(
        (FASTEST, "upward", name, 1)
        for name in ("velsimp", "box", "veltran", "pixel", "smooth_pixel")
    ),
    (FASTEST, "upward", "linear", GATHERS),
    (FASTEST, "late", "linear", 1),
    (FASTEST, "late", "smooth_pixel", 1),
    *((each, "ordinary", name, GATHERS) for each in SLOWER for name in ("linear", "veltran")),
    *((each, "ordinary", "pixel", 1) for each in SLOWER),
    *((each, "upward", "linear", 1) for each in SLOWER),
]


@pytest.fixture
def instruction_set(request, monkeypatch):
    monkeypatch.setenv(instructions.VARIABLE, request.param)


every_set = pytest.mark.parametrize("instruction_set", [FASTEST, *SLOWER], indirect=True)


@pytest.mark.parametrize(
    ("instruction_set", "regime", "name", "count"), CASES, indirect=["instruction_set"]
)
def test_linear_kernels_match_float64_and_pass_the_dot_test(instruction_set, regime, name, count):
    for seed in SEEDS:
        geometry = Geometry.draw(seed, regime)
        check_linear(geometry, KERNELS[name], geometry.noise(geometry.offset, count))


@every_set
@pytest.mark.parametrize("method", ["semblance", "ab_semblance"])
def test_coherence_agrees_with_float64(instruction_set, method):
    for seed in SEEDS:
        check_coherence(Geometry.draw(seed), method=method)


@pytest.mark.parametrize("regime", ["late", "upward"])
def test_coherence_agrees_with_float64_on_rarer_curves(regime):
    for seed in SEEDS:
        geometry = Geometry.draw(seed, regime)
        check_coherence(geometry, geometry.noise(geometry.offset, 1))


@every_set
@pytest.mark.parametrize("name", ["linear", "veltran", "semblance"])
def test_a_gather_gets_the_same_bits_alone_as_in_a_batch(instruction_set, name):
    for seed in SEEDS:
        geometry = Geometry.draw(seed)
        gathers, panels = geometry.noise(geometry.offset), geometry.noise(geometry.p)
        if name == "semblance":
            ways = [(geometry.semblance, gathers)]
        else:
            operator = geometry.transform(**KERNELS[name])
            ways = [(operator.adjoint, gathers), (operator.forward, panels)]
        for function, arrays in ways:
            alone = [function(array) for array in arrays]
            np.testing.assert_array_equal(function(arrays), alone)
            # Three short of a whole batch, so that some of its places are idle.
            np.testing.assert_array_equal(function(arrays[: GATHERS - 4]), alone[: GATHERS - 4])


@every_set
def test_a_footprint_that_outruns_the_vector_window_is_still_right(instruction_set):
    """Near a wide spacing's first trace, a triangle's feet move many samples from τ to τ."""
    geometry = Geometry.draw(0)
    geometry.time, geometry.offset = np.arange(100) * 0.004, np.array([3.0, 10, 40, 400])
    check_linear(geometry, {"method": "veltran", "spacing": 100}, geometry.noise(geometry.offset))


def test_the_edges_of_a_very_wide_box_are_in_their_place():
    """Its mean of a wavelet is so small that a hundredth of a sample shows."""
    geometry = Geometry.draw(19)
    options = {"method": "sum", "footprint": "box"}
    check_linear(geometry, options, geometry.noise(geometry.offset, 1))


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv(instructions.VARIABLE, "sse9")
    with pytest.raises(velflow.VelflowError, match=r"sse9.*portable"):
        velflow.semblance(np.ones((2, 3)), [0, 1, 2], [10, 20], velocity=[1500])
