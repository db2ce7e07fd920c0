"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -2.37,
        "strength": 1.58,
        "excess_strength": 1.53,
        "share": 0.0632,
        "evenness": 6.07,
        "resolution": -0.795,
        "sparse": -1.1,
        "demultipled": 0.629,
        "near_cut": -2.51,
        "slower_multiples": 3.63,
        "alike_nearby": -1.13,
        "faster_nearby": 0.0532,
        "alike_above": -1.05,
        "faster_above": -0.56,
        "out_of_reach": -0.899,
    },
    multiple={
        "strength": 2.52,
        "excess_strength": 1,
        "peg_leg": 6.92,
        "constant": -5.15,
        "sparse": -0.0651,
        "demultipled": -0.623,
        "resolution": -0.664,
        "ringing": 8.83,
        "alike_above": -0.576,
        "faster_above": -2.1,
    },
    deviation={
        "constant": -1.67,
        "resolution": 1.52,
        "excess_strength": -0.853,
        "sparse": 2.09,
    },
    power={
        "semblance": 0.694,
        "sparse": 0.726,
        "demultipled": 0.19,
    },
    earth=EarthModel(
        usual=0.146,
        above=0.114,
        below=0.0756,
        change=0.169,
        drop=0.000124,
    ),
    confidence={
        "constant": 0.361,
        "log_odds": 0.543,
        "flatness": 0.249,
        "faster_rival": -1.99,
        "slower_rival": -0.704,
        "on_multiples": -5.65,
        "fall": -0.22,
        "resolution": -0.943,
        "near_gap": -3.26,
    },
)
