"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -1.3,
        "strength": 1.91,
        "excess_strength": 2.32,
        "share": 0.00824,
        "evenness": 7.67,
        "resolution": -0.602,
        "sparse": -1.7,
        "demultipled": -0.301,
        "near_cut": -7.34,
        "fold": -0.0825,
        "slower_multiples": 3.94,
        "alike_nearby": -1.32,
        "alike_above": -1.22,
        "out_of_reach": -0.82,
    },
    multiple={
        "strength": 4.37,
        "excess_strength": 1.19,
        "peg_leg": 9.81,
        "constant": -5.68,
        "sparse": -0.967,
        "demultipled": -2.08,
        "resolution": -1.05,
        "ringing": 9.14,
        "alike_above": -1.3,
        "faster_above": -1.94,
    },
    deviation={
        "constant": -1.89,
        "resolution": 1.48,
        "excess_strength": -1.38,
        "sparse": 2.25,
    },
    power={
        "semblance": 0.519,
        "sparse": 0.482,
        "demultipled": 0.247,
    },
    earth=EarthModel(
        usual=0.16,
        above=0.164,
        below=0.0881,
        change=0.195,
        drop=0.000384,
        drop_size=0.00716,
    ),
    confidence={
        "constant": -0.481,
        "log_odds": 0.555,
        "flatness": 0.312,
        "faster_rival": -0.757,
        "slower_rival": -0.133,
        "resolution": -0.374,
        "fall": 0.00939,
    },
)
