"""How far a model is from the right velocities of one example, and which way to move its numbers.

The loss is the mean of −ln(the posterior's mass near the right velocity). Its gradient passes back
through the hidden Markov model by one perturbed run of that (Domke, 2010). A gross error leaves no
mass there, and so no gradient. So a second term draws the posterior toward the one that is held to
the right velocities, as in fitting a conditional random field.
"""

import numba
import numpy as np
import scipy

from velflow.operators.autopick.posterior import STEP

_LEAST_MASS = 0.003
_HELD_WEIGHT = 3
_NUDGE = 0.05  # in the logarithm of a number of the prior
# In ln(velocity): the error of a truth, of a reference pick, and of a line between two picks.
_EXACT, _PICKED, _BETWEEN = 0.006, 0.015, 0.04
_BETWEEN_SHARE = 0.3


class Target:
    """The right velocities of an example, on its grid."""

    def __init__(self, example):
        self.grid = grid = example.picker.grid
        self.first_time = example.findings.first_time
        time, count = example.time, len(example.time)
        weight, error = np.full(count, 1 / count), np.full(count, _EXACT)
        if example.is_picked:
            error[:] = _PICKED
            rows = np.setdiff1d(np.arange(*grid.row(time[[0, -1]])), grid.row(time))
            time, error = np.r_[time, grid.time[rows]], np.r_[error, np.full(len(rows), _BETWEEN)]
            between = np.full(len(rows), _BETWEEN_SHARE / max(len(rows), 1))
            weight = np.r_[(1 - between.sum()) * weight, between]
        miss = grid.log_velocity - np.log(np.interp(time, example.time, example.velocity))[:, None]
        self.rows, self.weight, error = grid.row(time), weight, error[:, None]
        close, near = (1 + (miss / error) ** 2) ** -2, (1 + (miss / error.clip(0.03)) ** 2) ** -1.5
        self.nearness = (close + near) / 2
        places = self.rows, np.arange(len(time))
        self.to_rows = scipy.sparse.csr_array(
            (np.ones(len(time), "f4"), places), (grid.shape[0], len(time))
        )
        self.penalty = np.zeros(grid.shape, np.float32)
        self.penalty[self.rows] = np.clip(400 * (abs(miss) - 0.03 - error), 0, 60)

    def posterior(self, log_likelihood, earth):
        return self.grid.posterior(log_likelihood, self.first_time, earth).probability

    def mass(self, probability):
        return (probability[self.rows] * self.nearness).sum(axis=1) + _LEAST_MASS

    def loss(self, probability):
        return -np.log(self.mass(probability)) @ self.weight


def gradient(model, panels, target, nudged):
    """The loss's derivatives by (field, name). Of the prior, only that by `nudged` is found.

    Those of `power` and `earth` are by the logarithm.
    """
    grid, earth = target.grid, model.earth
    parts = {name: model.log_likelihood({name: cued}, grid) for name, cued in panels.items()}
    evidence = sum(parts.values())
    probability = target.posterior(evidence, earth)
    by_mass = -target.weight / target.mass(probability)
    by_posterior = target.to_rows @ (target.nearness * by_mass[:, None]).astype(np.float32)
    step = 0.6 / np.abs(by_posterior).max(axis=1).sum()
    by_evidence = (target.posterior(evidence + step * by_posterior, earth) - probability) / step
    held = target.posterior(evidence - target.penalty, earth)
    by_evidence += _HELD_WEIGHT * (probability - held) / len(grid.time)
    by_evidence[: grid.row(np.array(target.first_time))] = 0

    changed = earth._replace(**{nudged: getattr(earth, nudged) * np.exp(_NUDGE)})
    rise = target.loss(target.posterior(evidence, changed)) - target.loss(probability)
    found = {("earth", nudged): rise / _NUDGE * len(earth)}
    by_evidence, axis = by_evidence.astype(np.float32), grid.log_velocity.astype(np.float32)
    for name, cued in panels.items():
        found["power", name] = (by_evidence * parts[name]).sum()
        table = model.peak_table(cued)
        by_peak = _by_peak(by_evidence, axis, grid.row(cued.peaks.time), table) * model.power[name]
        by_peak[:, 2] *= 1 - (STEP / table[:, 1]) ** 2
        for cue, values in cued.cues.items():
            for field, each in zip(
                ("primary", "multiple", "deviation"), values @ by_peak, strict=True
            ):
                found[field, cue] = found.get((field, cue), 0) + each
    return found


@numba.njit(nogil=True, fastmath=True)
def _by_peak(by_evidence, axis, rows, table):
    """Back through `multiply_odds`: by the logarithm of each peak's two odds, and of its error."""
    found, one, half = np.zeros((len(table), 3), np.float32), np.float32(1), np.float32(0.5)
    for peak in range(len(table)):
        centre, deviation, primary, multiple = table[peak]
        line = by_evidence[rows[peak]]
        by_primary = by_multiple = by_deviation = np.float32(0)
        for index in range(len(axis)):
            miss = (axis[index] - centre) / deviation
            cosine = one / np.sqrt(one + miss * miss)
            near = cosine * cosine
            on, above = primary * near * near, multiple * (half + half * miss * cosine)
            share = line[index] / (one + on + above)
            by_primary += share * on
            by_multiple += share * above
            by_deviation += (
                share * near * miss * (np.float32(4) * on * miss - half * multiple * cosine)
            )
        found[peak, 0], found[peak, 1], found[peak, 2] = by_primary, by_multiple, by_deviation
    return found
