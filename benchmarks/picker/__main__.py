"""How right `autopick` is on other people's gathers, and what that rests on.

    python -m benchmarks.picker [gathers treatments rotation switches constants]

All need VELFLOW_TEST_DATA to name the folder of public test data. The first two take a few
minutes, and the others a quarter of an hour each.
"""

from unittest.mock import patch

import numpy as np

from benchmarks import earths
from benchmarks.commands import run_parts, verdict
from benchmarks.picker import cases, fit
from benchmarks.picker.constants import moved_constants, worst_with
from benchmarks.picker.scores import LOST, WRONG, in_processes, pooled, score, scores
from benchmarks.picker.switches import SWITCHES
from benchmarks.picker.treatments import TREATMENTS, UNSEEN_TREATMENTS
from velflow.steps.autopick import settings

_FOLDS = 3


def _names(gathers, treatments):
    return [f"gathers/{name}/{treatment}" for name in gathers for treatment in treatments]


def _untouched_meet_targets(found):
    for name, each in found.items():
        if name.endswith("/untouched"):
            trusted = f"{each.trusted.sum()} of {len(each.trusted)} trusted"
            print(f"  {name.split('/')[1]:26} {each.mean:5.1f}%, {trusted}")
    untouched = [each for name, each in found.items() if name.endswith("/untouched")]
    lost, median = sum(x.mean > LOST for x in untouched), np.median([x.mean for x in untouched])
    error, trusted = pooled(untouched)
    share, worst = 100 * trusted.mean(), error[trusted].max()
    return all(
        [
            verdict("gathers off by over 5%, at most 1", lost, lost <= 1),
            verdict("median, at most 1.5", median, median <= 1.5),
            verdict("trusted, at least 60", share, share >= 60),
            verdict("the worst trusted pick, at most 6", worst, worst <= WRONG),
        ]
    )


def _treated_meet_targets(found):
    met = []
    for kind, treatments in (("fitted on", TREATMENTS), ("never fitted on", UNSEEN_TREATMENTS)):
        treated = {
            name: each
            for name, each in found.items()
            if name.split("/")[2] in treatments.keys() - {"untouched"}
            and found[f"{name.rpartition('/')[0]}/untouched"].mean <= LOST
        }
        lost = [name.partition("/")[2] for name, each in treated.items() if each.mean > LOST]
        error, trusted = pooled(treated.values())
        share, wrong = 100 * len(lost) / len(treated), 100 * np.mean(error[trusted] > WRONG)
        print(
            f"  {len(treated)} cases of treatments {kind}, {trusted.mean():.0%} trusted. Lost:",
            *lost,
        )
        met.append(verdict("off by over 5%, at most 4", share, share <= 4))
        met.append(verdict("trusted picks over 6% off, under 1", wrong, wrong < 1))
    return all(met)


def gathers(scratch, options):
    """Per cent of the reference picks of the twelve public gathers."""
    return _untouched_meet_targets(scores(_names(cases.reference_picks(), ["untouched"])))


def treatments(scratch, options):
    """The same gathers, changed in ways that keep their velocities."""
    names = _names(cases.reference_picks(), TREATMENTS | UNSEEN_TREATMENTS)
    return _treated_meet_targets(scores(names))


def rotation(scratch, options):
    """Both again, each third of the gathers with a model that was fitted without it."""
    known, found = fit.all_examples(), {}
    for fold in range(_FOLDS):
        left_out = list(cases.reference_picks())[fold::_FOLDS]
        model = fit.fitted([x for x in known if x.name.split("/")[1] not in left_out])
        with patch.object(settings, "MODEL", model):
            found |= scores(_names(left_out, TREATMENTS | UNSEEN_TREATMENTS))
    return all([_untouched_meet_targets(found), _treated_meet_targets(found)])


def switches(scratch, options):
    """Each mechanism off: the mean error, the cases lost, and the trusted picks that are wrong."""
    names = _names(cases.reference_picks(), ["untouched", "scattered", "direct_wave", "hiss"])
    names += [f"rays/{seed}/untouched" for seed in range(1000, 1030)]
    names += [f"earths/{kind}-{seed}/untouched" for seed in range(70, 74) for kind in earths.KINDS]
    made = in_processes(cases.make, names)

    def report(label):
        found = in_processes(score, made)
        means = np.array([each.mean for each in found])
        wrong = np.mean([np.mean(each.trusted & (each.error > WRONG)) for each in found])
        print(f"  {label:22} {means.mean():5.2f}% {sum(means > LOST):3} {wrong:6.2%}", flush=True)

    report("all on")
    for name in options.switches.split(",") if options.switches else SWITCHES:
        with SWITCHES[name]():
            report(name)
    return True


def constants(scratch, options):
    """The published picks' worst error over its limit, with each number a tenth less or more."""
    moves = moved_constants()
    worst = in_processes(worst_with, moves)
    for move, (ratio, name) in zip(moves, worst, strict=True):
        if ratio > 1:
            print(f"  {move}: {name} {ratio:.2f}")
    ratio = max(worst)[0]
    return verdict(f"the worst of {len(moves)} moves, at most 1", ratio, ratio <= 1)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [gathers, treatments, rotation, switches, constants],
        switches="the mechanisms to turn off; by default each",
    )
