import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import velflow
from tests.frames import ricker
from velflow.operators.offset_squared.resampling import sinc_matrix

TIME = np.arange(600) * 0.004
REGULAR = np.arange(25.0, 2501, 25)
SPREADS = {
    "regular": REGULAR,
    "negative": -REGULAR,
    "from zero": REGULAR - 25,
    "split": np.r_[-REGULAR[:70], REGULAR],
    "irregular": np.random.default_rng(0).permutation(
        REGULAR + np.random.default_rng(1).uniform(-12, 12, len(REGULAR))
    ),
    "repeated": np.r_[REGULAR, REGULAR[::3]],
}


def corrected(offset, trial, true, tau, time=TIME):
    """An event of the `true` velocity after exact NMO at the `trial` one."""
    x = offset[:, None]
    return ricker(np.hypot(time, x / trial) - np.hypot(tau, x / true), 25)


def crest(transform, frame, side=1):
    """The e, and the depth of the event's peak there, wherever e ≤ d and the peak is live."""
    branch, live = frame[(side + 1) // 2], transform.live[(side + 1) // 2]
    rows, peak = np.arange(len(branch)), branch.argmax(axis=1)
    kept = (branch.max(axis=1) > 0.8) & (transform.e <= transform.d[peak])
    kept &= live[rows, peak - 1] & live[rows, peak + 1]
    above, top, below = (branch[rows[kept], peak[kept] + step] for step in (-1, 0, 1))
    fraction = (above - below) / (above - 2 * top + below) / 2
    return transform.e[kept], transform.d[peak[kept]] + fraction * np.diff(transform.d)[0]


@pytest.mark.parametrize("error", [-0.05, -0.02, 0.02, 0.05])
@pytest.mark.parametrize("spread", ["regular", "irregular", "split"])
def test_an_error_in_velocity_is_a_straight_dip(error, spread):
    offset, trial = SPREADS[spread], 2000 * (1 + error)
    transform = velflow.OffsetSquaredTransform(TIME, offset, trial)
    e, d = crest(transform, transform.forward(corrected(offset, trial, 2000, 1.0)))
    assert e[-1] > 0.95 * d[-1]
    line = np.polyfit(e, d, 1)
    assert line[0] == pytest.approx(((1 + error) ** 2 - 1) / 2, rel=0.05)
    assert line[1] == pytest.approx(trial / 2, abs=1)
    assert np.abs(np.polyval(line, e) - d).max() < 0.02 * np.ptp(d)


def test_a_trial_velocity_that_grows_with_time_steepens_the_dip():
    trial, growth = 2000 * np.maximum(TIME, 0.1) ** 0.25, 0.25  # growth = ∂ln v₀/∂ln τ
    true = 2000 / 1.005
    transform = velflow.OffsetSquaredTransform(TIME, REGULAR, trial)
    e, d = crest(transform, transform.forward(corrected(REGULAR, trial, true, 1.0)))
    expected = (1.005**2 - 1) / 2 * e * (1 + growth) / (1 - growth * e / d)
    assert e[-1] > 900
    np.testing.assert_allclose(d - 1000, expected, rtol=0.02, atol=0.1)


def test_each_side_has_its_own_dip():
    offset = SPREADS["split"]
    gather = np.where(
        offset[:, None] < 0, corrected(offset, 2000, 1950, 0.8), corrected(offset, 2000, 2080, 0.8)
    )
    transform = velflow.OffsetSquaredTransform(TIME, offset, 2000)
    for side, true in ((-1, 1950), (1, 2080)):
        dip = np.polyfit(*crest(transform, transform.forward(gather), side), 1)[0]
        assert dip == pytest.approx(((2000 / true) ** 2 - 1) / 2, rel=0.05)


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("start", [0, -0.1, 0.302])
@pytest.mark.parametrize("gradient", [0, 500])
def test_a_round_trip_returns_the_gather(spread, start, gradient):
    offset, time = SPREADS[spread], TIME + start
    trial = 1800 + gradient * time
    gather = sum(
        corrected(offset, trial, (1800 + gradient * tau) * ratio, tau, time)
        for tau, ratio in ((0.5, 1.03), (0.9, 0.95), (1.4, 1.05), (2.0, 0.98))
    )
    gather *= 1 - offset[:, None] / 6000
    transform = velflow.OffsetSquaredTransform(time, offset, trial)
    back = transform.inverse(transform.forward(gather))
    stretch = np.hypot(time, offset[:, None] / trial) / np.maximum(time, 1e-9)
    inside = stretch <= 1.45
    assert np.linalg.norm((back - gather)[inside]) < 0.003 * np.linalg.norm(gather[inside])
    assert not back[stretch > 1.501].any()


@settings(max_examples=40)
@given(
    offset=st.lists(
        st.sampled_from([0.0, 50.0, np.nan]) | st.floats(-900, 900, width=32),
        min_size=1,
        max_size=9,
    ),
    start=st.sampled_from([-0.05, 0, 0.1]),
    gradient=st.floats(-3000, 3000),
    seed=st.integers(0, 99),
)
def test_the_adjoint_is_the_transpose(offset, start, gradient, seed):
    time, offset = start + 0.004 * np.arange(70), np.array([*offset, 333.0])
    transform = velflow.OffsetSquaredTransform(time, offset, 2000 + gradient * time)
    generator = np.random.default_rng(seed)
    gather, frame = (generator.standard_normal(dims) for dims in (transform.dims, transform.dimsd))
    forward = transform.forward(gather)
    difference = np.vdot(forward, frame) - np.vdot(gather, transform.adjoint(frame))
    assert abs(difference) <= 1e-6 * np.linalg.norm(forward) * np.linalg.norm(frame)
    # Offsets that all but coincide must not blow noise up, nor must the pole at d = 0.
    assert np.abs(forward).max() < 4 * np.abs(gather).max()
    assert np.isfinite(transform.inverse(frame)).all()
    assert not forward[~transform.live].any()


def test_the_live_zone_lies_between_the_offsets_and_inside_the_mute():
    transform = velflow.OffsetSquaredTransform(
        TIME, np.arange(-300, -2001, -100), 2000, stretch=1.3
    )
    frame = transform.forward(np.ones(transform.dims))
    e, d = transform.e[:, None], transform.d
    h = np.sqrt(e * d)
    expected = (h >= 150 - 1e-6) & (h <= 1000 + 1e-6) & (e <= 0.69 * d + 1e-6) & (d <= 2396)
    np.testing.assert_array_equal(transform.live, [expected, np.zeros_like(expected)])
    np.testing.assert_allclose(frame, transform.live, atol=1e-5)


def test_padding_takes_no_part_and_leading_axes_are_kept():
    offset = np.array([100, np.nan, 300, 200, 400])
    gathers = np.random.default_rng(0).standard_normal((2, 3, 5, len(TIME)))
    gathers[:, :, 1] = np.nan
    transform = velflow.OffsetSquaredTransform(TIME, offset, 2000)
    frames = transform.forward(gathers)
    plain = velflow.OffsetSquaredTransform(TIME, [100, 200, 300, 400], 2000, e=transform.e)
    np.testing.assert_array_equal(frames[1, 2], plain.forward(gathers[1, 2, [0, 3, 2, 4]]))
    for back in (transform.adjoint(frames), transform.inverse(frames)):
        assert back.shape == gathers.shape
        assert not back[:, :, 1].any()


def test_lsqr_takes_the_operator():
    time, offset = TIME[150:250], REGULAR[3:40:4]
    transform = velflow.OffsetSquaredTransform(time, offset, 2000)
    gather = corrected(offset, 2000, 2100, 0.8, time)
    found = scipy.sparse.linalg.lsqr(transform, transform.matvec(gather), iter_lim=60)[0]
    assert np.linalg.norm(found - gather.ravel()) < 0.02 * np.linalg.norm(gather)


def test_depth_is_read_accurately_up_to_half_the_nyquist_frequency():
    position = np.linspace(10, 50, 333)
    for cycles in np.linspace(0, 0.25, 11):
        read = sinc_matrix(position, 60) @ np.cos(2 * np.pi * cycles * np.arange(60))
        np.testing.assert_allclose(read, np.cos(2 * np.pi * cycles * position), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocity": 0}, "must be positive"),
        ({"velocity": [2000, 2100]}, "one for each of the 600 times"),
        ({"velocity": np.nan}, "must be finite"),
        ({"offset": [0, 0]}, "a trace with an offset"),
        ({"offset": [np.nan]}, "no trace"),
        ({"time": TIME - 5}, "times after zero"),
        ({"e": [-1, 0, 1]}, "ascend from zero"),
        ({"d": [3, 2, 1]}, "ascend from zero"),
        ({"stretch": 0.5}, "at least 1"),
    ],
)
def test_unfit_arguments_are_refused(change, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.OffsetSquaredTransform(
            **{"time": TIME, "offset": REGULAR, "velocity": 2e3} | change
        )


def test_unfit_arrays_are_refused():
    transform = velflow.OffsetSquaredTransform(TIME, REGULAR, 2000, d=[0, 10, 30])
    with pytest.raises(velflow.VelflowError, match=r"\(…, side, e, d\)"):
        transform.adjoint(np.zeros(transform.dimsd[1:]))
    with pytest.raises(velflow.VelflowError, match="evenly spaced"):
        transform.inverse(np.zeros(transform.dimsd))
