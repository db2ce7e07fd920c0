"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -2.64,
        "sparse": 0.875,
        "demultipled": 0.433,
        "near_cut": 0.259,
        "strength": 2.04,
        "excess_strength": 1.32,
        "share": -0.217,
        "evenness": 4.84,
        "resolution": -0.566,
        "slower_multiples": 1.77,
        "alike_nearby": -0.709,
        "alike_above": -1.34,
        "faster_above": -0.218,
        "out_of_reach": -0.145,
        "below_floor": -2.24,
    },
    multiple={
        "constant": -5.25,
        "sparse": -0.84,
        "demultipled": -0.565,
        "strength": 2.75,
        "excess_strength": 0.995,
        "resolution": -0.238,
        "peg_leg": 2.83,
        "ringing": 10.4,
        "alike_above": -0.938,
        "faster_above": -0.299,
    },
    deviation={
        "constant": -1.38,
        "sparse": 1.66,
        "resolution": 1.5,
        "excess_strength": -1.05,
    },
    power={
        "semblance": 0.85,
        "sparse": 0.717,
        "demultipled": 0.274,
    },
    earth=EarthModel(
        usual=0.147,
        above=0.105,
        below=0.0697,
        change=0.214,
        drop=0.000166,
    ),
    confidence={
        "constant": 0.257,
        "log_odds": 0.551,
        "flatness": 0.303,
        "faster_rival": -1.88,
        "slower_rival": -0.486,
        "on_multiples": -3.02,
        "fall": -5.46,
        "resolution": -0.957,
        "near_gap": -3.25,
    },
)
