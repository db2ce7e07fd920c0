"""The picker's numbers. `python -m benchmarks.picker.fit` writes this file."""

from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.posterior import EarthModel

MODEL = PickerModel(
    primary={
        "constant": -1.74,
        "sparse": -1.73,
        "near_cut": -2.73,
        "strength": 1.49,
        "excess_strength": 1.09,
        "share": 0.3,
        "evenness": 4.46,
        "resolution": -0.814,
        "slower_multiples": 1.52,
        "alike_nearby": -0.25,
        "alike_above": -1.18,
        "too_slow": -5.67,
    },
    multiple={
        "constant": -5.38,
        "sparse": -0.503,
        "demultipled": -1.43,
        "strength": 1.82,
        "excess_strength": 0.581,
        "share": 0.445,
        "resolution": -0.77,
        "peg_leg": 2.37,
        "ringing": 12.5,
        "alike_above": -0.656,
        "no_rise": 4.96,
    },
    deviation={
        "constant": -1.07,
        "resolution": 1.46,
        "excess_strength": -1.49,
        "share": -0.765,
    },
    power={
        "semblance": 0.636,
        "sparse": 1.38,
        "demultipled": 0.19,
    },
    earth=EarthModel(
        usual=0.184,
        above=0.0717,
        below=0.0948,
        change=0.251,
        drop=0.000224,
    ),
    confidence={
        "constant": -0.728,
        "log_odds": 0.577,
        "flatness": 0.18,
        "faster_rival": -1.69,
        "slower_rival": -0.511,
        "on_multiples": -1.44,
        "resolution": -0.392,
        "near_gap": -3.38,
    },
)
