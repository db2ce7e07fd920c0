"""Each mechanism of `autopick`, and how to turn it off: `with SWITCHES[name](): ...`."""

from unittest.mock import patch

import numpy as np

from velflow.operators.autopick import (
    cues,
    estimate_settings,
    findings,
    panels,
    peaks,
    supergather_picker,
)
from velflow.operators.autopick.fitted_model import MODEL
from velflow.operators.conditioning import pipeline, supergathers
from velflow.steps.autopick import settings, step


def _with_model(**fields):
    return patch.object(settings, "MODEL", MODEL._replace(**fields))


def _without_cues(*names):
    """Each takes its mean over the clear peaks, so that the odds as a whole stay as they were."""
    cued = cues.Events.cued

    def blind(self, some, **known):
        found, weight = cued(self, some, **known), cues.event_weight(some)
        for name in names:
            found.cues[name][:] = weight @ found.cues[name] / (weight.sum() + 1e-9)
        return found

    return patch.object(cues.Events, "cued", blind)


def _without_neighbours():
    picks = supergather_picker.SupergatherPicker.picks
    return patch.object(
        supergather_picker.SupergatherPicker,
        "picks",
        lambda self, own, _, corridor=None: picks(self, own, [], corridor),
    )


def _without_octaves():
    tried = estimate_settings.trial_frequencies
    return patch.object(estimate_settings, "trial_frequencies", lambda *both: tried(*both)[:1])


def _without_the_check():
    """The confidence is the posterior's own."""
    return _with_model(confidence={"log_odds": 1})


SWITCHES = {
    "octaves": _without_octaves,
    "coherent band": lambda: patch.object(
        estimate_settings, "_coherent_frequency", lambda trials, time, frequency: frequency
    ),
    "top mute": lambda: patch.object(estimate_settings, "top_mute_of", lambda *_: None),
    "silence mute": lambda: patch.object(
        pipeline, "silent_samples", lambda traces, _: np.zeros(len(traces), int)
    ),
    "dip steering": lambda: patch.object(
        supergathers, "_dip", lambda amplitude, *_: np.zeros(amplitude.shape[1])
    ),
    "noise floor": lambda: patch.object(panels, "NOISE_FLOOR", 1e-7),
    "ripples": lambda: patch.object(peaks, "_without_ripples", lambda some, _: some),
    "crossfeed": lambda: patch.object(peaks, "_is_crossfeed", lambda some, *_: some.fold < 0),
    "sparse panel": lambda: _with_model(power=MODEL.power | {"sparse": 0}),
    "demultiple": lambda: patch.object(findings.Findings, "panels", lambda self, _: self.recorded),
    "multiples are slower": lambda: _with_model(multiple={"constant": -50}),
    "peg-legs": lambda: _without_cues("peg_leg", "ringing", "under_sea", "slower_multiples"),
    "evenness": lambda: _without_cues("evenness"),
    "surroundings": lambda: _without_cues("alike_nearby", "alike_above", "no_rise", "too_slow"),
    "drops": lambda: _with_model(earth=MODEL.earth._replace(drop=0)),
    "check": _without_the_check,
    "neighbours": _without_neighbours,
    "refinement": lambda: patch.object(step, "refined", lambda block, time, velocity, *_: velocity),
}
