"""Fit `autopick`'s model, and write it to velflow/operators/autopick/fitted_model.py.

    python -m benchmarks.picker.fit

It needs VELFLOW_TEST_DATA to name the folder of public test data, and about seven minutes.
"""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy

from benchmarks.picker import examples
from benchmarks.picker.gradient import Target, gradient
from benchmarks.picker.scores import in_processes
from velflow.operators.autopick import fitted_model
from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel
from velflow.operators.velocity.doubt import TOLERANCE

_SIGNS = "constant log_odds flatness faster_rival slower_rival on_multiples resolution near_gap"
#: Which cues and signs count where, and a first guess at their weights, rounded from earlier fits.
#: From zeros, the descent can end in a poorer minimum.
START = PickerModel(
    primary={
        "constant": -1.5,
        "sparse": -1.3,
        "near_cut": -2,
        "strength": 1.6,
        "excess_strength": 1.2,
        "share": 0.3,
        "evenness": 4,
        "resolution": -1,
        "slower_multiples": 2,
        "alike_nearby": -1,
        "alike_above": -1,
        "too_slow": -15,
    },
    multiple={
        "constant": -5,
        "sparse": -1,
        "demultipled": -1,
        "strength": 2,
        "excess_strength": 0.2,
        "share": 0.5,
        "resolution": -1,
        "peg_leg": 4,
        "ringing": 10,
        "under_sea": 2,
        "alike_above": -0.5,
        "no_rise": 3,
    },
    deviation={"constant": -2, "resolution": 1.2, "excess_strength": -1, "share": -0.5},
    power={"semblance": 0.8, "sparse": 1, "demultipled": 0.2},
    earth=EarthModel(usual=0.15, above=0.1, below=0.08, change=0.2, drop=2e-4),
    confidence=dict.fromkeys(_SIGNS.split(), 0),
)
_BATCH, _RATE, _DECAY = 28, 0.02, 2e-3
_STEPS = 350
_LONGEST_GRADIENT = 6  # of one example, so that a hopeless one cannot rule a batch
_LOST = 0.04  # the mean error at which an example is drawn more often
_WORKERS = len(os.sched_getaffinity(0))


def all_examples():
    return [each for each in in_processes(examples.example, examples.names()) if each]


def fitted(known):
    """A model for the `known` examples, with more weight on those where it loses the trend."""
    model = START
    every, known = known, [each for each in known if not each.is_partial]
    rng, chance, boost = np.random.default_rng(1), _chances(known), np.ones(len(known))
    for _ in range(2):
        errors = in_processes(lambda each: abs(each.checked(model)[0]).mean(), known)  # noqa: B023
        # Many of `rays` are past hope, from noise.
        boost += 3 * np.greater(errors, _LOST) * [each.source != "rays" for each in known]
        model = _descended(model, known, chance * boost, rng)
    return calibrated(model, every)


def _chances(known):
    counts = Counter(each.source for each in known)
    whole = [3 if x.source == "field" and x.name.endswith("untouched") else 1 for x in known]
    return np.array([examples.SHARES[x.source] / counts[x.source] for x in known]) * whole


def _descended(model, known, chance, rng):
    """By Adam (Kingma and Ba, 2015), with the mean of the last steps."""
    panels = in_processes(lambda each: each.findings.panels(model), known)
    targets, scale = [Target(each) for each in known], _Scale(model, panels)
    numbers, momentum, square, last = scale.numbers_of(model), 0, 0, []

    def slope(draw):
        turn, index = draw
        # The first pass, which sets the demultiple cut, must be right by itself.
        seen = known[index].findings.recorded if turn % 4 == 3 else panels[index]
        nudged = EarthModel._fields[turn % len(EarthModel._fields)]
        return scale.slope_of(gradient(model, seen, targets[index], nudged))

    with ThreadPoolExecutor(_WORKERS) as threads:
        for step in range(1, _STEPS + 1):
            drawn = rng.choice(len(known), _BATCH, p=chance / chance.sum())
            mean = np.mean(list(threads.map(slope, enumerate(drawn, step * _BATCH))), axis=0)
            mean += _DECAY * scale.is_cue * numbers
            momentum, square = 0.85 * momentum + 0.15 * mean, 0.98 * square + 0.02 * mean**2
            move = momentum / (1 - 0.85**step) / (np.sqrt(square / (1 - 0.98**step)) + 1e-5)
            numbers = numbers - _RATE * (1 - 0.85 * step / _STEPS) * move
            model = scale.model_of(numbers)
            last.append(numbers)
    return scale.model_of(np.mean(last[-_STEPS // 3 :], axis=0))


class _Scale:
    """The model as a vector of like numbers: weights of standardised cues, and logarithms."""

    def __init__(self, model, panels):
        self._model = model
        fields = model._asdict() | {"earth": model.earth._asdict()}
        del fields["confidence"]
        self._keys = [(field, name) for field, names in fields.items() for name in names]
        self._is_logarithm = np.array([field in ("power", "earth") for field, _ in self._keys])
        self._is_prior = np.array([field == "earth" for field, _ in self._keys])
        self.is_cue = ~self._is_logarithm & [name != "constant" for _, name in self._keys]
        # From the vector to the weights. Only clear peaks count, since the rest are mostly noise.
        self._matrix = np.eye(len(self._keys))
        every = [cued.cues for each in panels for cued in each.values()]
        for index in np.flatnonzero(self.is_cue):
            field, name = self._keys[index]
            values = np.concatenate(
                [x.get(name, 0 * x["constant"])[x["strength"] > 0] for x in every]
            )
            self._matrix[index, index] = 1 / values.std()
            self._matrix[self._keys.index((field, "constant")), index] = (
                -values.mean() / values.std()
            )

    def numbers_of(self, model):
        fields = model._asdict() | {"earth": model.earth._asdict()}
        values = np.array([fields[field][name] for field, name in self._keys], float)
        values[self._is_logarithm] = np.log(values[self._is_logarithm])
        return np.linalg.solve(self._matrix, values)

    def model_of(self, numbers):
        values, fields = self._matrix @ numbers, {}
        values[self._is_logarithm] = np.exp(values[self._is_logarithm])
        for (field, name), value in zip(self._keys, values.tolist(), strict=True):
            fields.setdefault(field, {})[name] = value
        return self._model._replace(**fields | {"earth": EarthModel(**fields["earth"])})

    def slope_of(self, derivatives):
        slope = np.nan_to_num([derivatives.get(key, 0) for key in self._keys]) @ self._matrix
        slope[~self._is_prior] /= max(np.linalg.norm(slope[~self._is_prior]) / _LONGEST_GRADIENT, 1)
        return slope.clip(-_LONGEST_GRADIENT, _LONGEST_GRADIENT)


def calibrated(model, known):
    """With the weights of the signs, by logistic regression on whether each pick is right."""
    checked = in_processes(lambda each: each.checked(model), known)
    signs = np.hstack([[each[name] for name in model.confidence] for _, each in checked]).T
    counts = [len(error) for error, _ in checked]
    weight = np.repeat(_chances(known) / counts, counts)
    # Reference picks have an error of their own.
    tolerance = np.repeat([TOLERANCE + 0.01 * each.is_picked for each in known], counts)
    side = np.where(abs(np.concatenate([error for error, _ in checked])) <= tolerance, 1, -1)

    def loss(weights):
        margin = side * (signs @ weights)
        slope = -(weight * side * scipy.special.expit(-margin)) @ signs
        return weight @ np.logaddexp(0, -margin), slope

    best = scipy.optimize.minimize(loss, np.zeros(signs.shape[1]), jac=True).x
    return model._replace(confidence=dict(zip(model.confidence, best.tolist(), strict=True)))


def source_text(model):
    lines = [
        '"""The picker\'s numbers. `python -m benchmarks.picker.fit` writes this file."""\n',
        "from velflow.operators.autopick.model import PickerModel",
        "from velflow.operators.autopick.posterior import EarthModel\n",
        "MODEL = PickerModel(",
    ]
    for field, values in model._asdict().items():
        if field == "earth":
            items = [f"        {name}={x:.3g}," for name, x in values._asdict().items()]
            lines += ["    earth=EarthModel(", *items, "    ),"]
        else:
            items = [f'        "{name}": {x:.3g},' for name, x in values.items()]
            lines += [f"    {field}={{", *items, "    },"]
    return "\n".join([*lines, ")\n"])


if __name__ == "__main__":
    known = all_examples()
    print(f"Fitting on {len(known)} of {len(examples.names())} cases", flush=True)
    Path(fitted_model.__file__).write_text(source_text(fitted(known)))
