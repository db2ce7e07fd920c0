"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -0.815,
        "sparse": -2.03,
        "near_cut": -0.563,
        "strength": 1.58,
        "excess_strength": 1.23,
        "share": 0.665,
        "evenness": 3.45,
        "resolution": -0.876,
        "slower_multiples": 1.93,
        "alike_nearby": -0.187,
        "alike_above": -1.23,
        "too_slow": -4.65,
    },
    multiple={
        "constant": -3.99,
        "sparse": -1.64,
        "demultipled": -1.52,
        "strength": 2.42,
        "excess_strength": 0.829,
        "share": 0.663,
        "resolution": -0.668,
        "peg_leg": 3.02,
        "ringing": 7.89,
        "under_sea": 1.88,
        "alike_above": -1.46,
        "no_rise": 4.67,
    },
    deviation={
        "constant": -1.54,
        "resolution": 1.3,
        "excess_strength": -0.805,
        "share": -0.748,
    },
    power={
        "semblance": 0.614,
        "sparse": 1.11,
        "demultipled": 0.195,
    },
    earth=EarthModel(
        usual=0.149,
        above=0.0963,
        below=0.0777,
        change=0.24,
        drop=9.78e-05,
    ),
    confidence={
        "constant": -0.604,
        "log_odds": 0.56,
        "flatness": 0.298,
        "faster_rival": -1.5,
        "slower_rival": -0.533,
        "on_multiples": -1.41,
        "resolution": -0.307,
        "near_gap": -3.48,
    },
)
