"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -1.87,
        "sparse": -0.275,
        "demultipled": 0.865,
        "near_cut": -0.985,
        "strength": 1.96,
        "excess_strength": 1.57,
        "share": -0.26,
        "evenness": 4.65,
        "resolution": -0.552,
        "peg_leg": 1.88,
        "slower_multiples": 1.21,
        "alike_nearby": -0.448,
        "alike_above": -1.75,
        "faster_above": -0.281,
        "out_of_reach": -0.368,
        "below_floor": -2.36,
    },
    multiple={
        "constant": -6.86,
        "sparse": -0.465,
        "demultipled": -0.893,
        "strength": 2.4,
        "excess_strength": 0.878,
        "resolution": -0.777,
        "peg_leg": 4.24,
        "ringing": 14.2,
        "alike_above": -1.08,
        "faster_above": -0.14,
    },
    deviation={
        "constant": -1.55,
        "sparse": 1.82,
        "resolution": 1.34,
        "excess_strength": -1.18,
    },
    power={
        "semblance": 0.802,
        "sparse": 0.808,
        "demultipled": 0.255,
    },
    earth=EarthModel(
        usual=0.128,
        above=0.123,
        below=0.0552,
        change=0.239,
        drop=0.000183,
    ),
    confidence={
        "constant": 0.379,
        "log_odds": 0.579,
        "flatness": 0.143,
        "faster_rival": -1.88,
        "slower_rival": -0.56,
        "on_multiples": -3.46,
        "fall": -1.22,
        "resolution": -0.888,
        "near_gap": -3.2,
    },
)
