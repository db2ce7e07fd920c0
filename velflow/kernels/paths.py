"""The best path down a coherence panel, and the ridge that it follows.

Panels here are (time, velocity), with two or three times to a period. Velocities ascend.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# A suspected multiple loses up to the fraction DEPTH of its evidence. It loses all of that once the
# event that casts the suspicion, times STRENGTH, is as strong as it is.
_PEG_LEG_DEPTH, _PEG_LEG_STRENGTH = np.float32(0.7), np.float32(1.5)
_MULTIPLE_DEPTH, _MULTIPLE_STRENGTH = np.float32(0.96), np.float32(2.5)
_FOOT = np.float32(0.4)  # a peak ends where it falls to this fraction of its height
_STEEPEST_TILT = 0.04  # the largest change in ln(velocity) along a ridge, per time step


@kernel
def weigh_evidence(
    coherence: NDArray[np.float32],
    spread: NDArray[np.int32],
    onset: NDArray[np.float32],
    slope: NDArray[np.float32],
    trust: NDArray[np.float32],
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The evidence for an event in each cell, and each time's mean coherence.

    Evidence is the coherence above that mean, discounted where noise could have produced it. The
    weight is 0 at the coherence `onset`, and rises at the rate `slope` to its maximum, `trust`.
    Those three tables are indexed by `spread`, which says how much of the spread is live in a cell.
    """
    times, count = coherence.shape
    evidence, means = np.empty((times, count), np.float32), np.empty(times, np.float32)
    for time in range(times):
        total, live = np.float32(0), 0
        for index in range(count):
            total += coherence[time, index]
            live += coherence[time, index] > 0
        mean = means[time] = total / np.float32(max(live, count // 2, 1))
        for index in range(count):
            value, entry = coherence[time, index], np.uint32(spread[time, index])
            belief = min(max((value - onset[entry]) * slope[entry], np.float32(0)), np.float32(1))
            evidence[time, index] = max(value - mean, np.float32(0)) * belief * trust[entry]
    return evidence, means


@kernel
def dim_multiples(
    evidence: NDArray[np.float32],
    faster: NDArray[np.int32],
    earlier: NDArray[np.int32],
    memory: float,
    clear: float,
) -> NDArray[np.float32]:
    """The evidence, reduced where a peak may be a multiple.

    A peak may be a peg-leg if a `faster` peak lies at or before its time; that one's effect decays
    by the factor `memory` at each time step. It may be a surface multiple if its velocity also
    occurs before the time `earlier`. Its evidence then drops by up to 96%, provided that there is
    a faster event with at least `clear` evidence.
    """
    times, count = evidence.shape
    zero, one = np.float32(0), np.float32(1)
    # The strongest peak that is wholly faster than each velocity: at that time, and from then on.
    now = np.zeros((times, count + 1), np.float32)
    onward = np.zeros((times + 1, count + 1), np.float32)
    for time in range(times - 1, -1, -1):
        highest = passed = zero
        for index in range(count - 1, -1, -1):
            highest = max(highest, evidence[time, index])
            passed = highest if evidence[time, index] < _FOOT * highest else passed
            now[time, index] = passed
        for index in range(count):
            onward[time, index] = max(onward[time + 1, index], now[time, index])

    score = np.zeros((times, count), np.float32)
    overlying, seen = np.zeros(count + 1, np.float32), np.zeros(count, np.float32)
    last = 0
    for time in range(times):
        while last < earlier[time]:
            for index in range(count):
                seen[index] = max(seen[index], evidence[last, index])
            last += 1
        for index in range(count):
            overlying[index] = max(overlying[index] * np.float32(memory), now[time, index])
        for index in range(count):
            value = evidence[time, index]
            if value > 0:
                peg_leg = min(_PEG_LEG_STRENGTH * overlying[faster[index]] / value, one) ** 2
                repeats = min(_MULTIPLE_STRENGTH * seen[index] / value, one) ** 2
                has_faster = min(onward[last, faster[index]] / np.float32(clear), one) ** 4
                score[time, index] = (
                    value
                    * (one - _PEG_LEG_DEPTH * peg_leg)
                    * (one - _MULTIPLE_DEPTH * repeats * has_faster)
                )
    return score


@kernel
def _keep_best(
    best: NDArray[np.float32], offered: NDArray[np.float32], longest: NDArray[np.int32], move: int
) -> None:
    for index in range(len(best)):
        is_better = (longest[index] >= np.int32(move)) & (offered[index] > best[index])
        best[index] = offered[index] if is_better else best[index]


@kernel
def best_path(
    score: NDArray[np.float32],
    lowest: NDArray[np.int32],
    highest: NDArray[np.int32],
    rise_cost: NDArray[np.float32],
    fall_cost: NDArray[np.float32],
) -> NDArray[np.int64]:
    """The velocity index at each time that maximises the total score, less the cost of its moves.

    A cell is reached from the indices `lowest` to `highest` at the time before. A move costs the
    difference in `rise_cost` or in `fall_cost` between its ends.
    """
    times, count = score.shape
    total = np.empty((times, count), np.float32)
    total[0] = score[0]
    rising, falling = np.empty(count, np.float32), np.empty(count, np.float32)
    below, above = np.empty(count, np.float32), np.empty(count, np.float32)
    down, up = np.empty(count, np.int32), np.empty(count, np.int32)
    for time in range(1, times):
        for index in range(count):
            below[index] = rising[index] = total[time - 1, index] + rise_cost[index]
            above[index] = falling[index] = total[time - 1, index] - fall_cost[index]
            down[index], up[index] = index - lowest[time, index], highest[time, index] - index
        # One length of move at a time, so that the inner loops are vectorised.
        for move in range(1, down.max() + 1):
            _keep_best(below[move:], rising, down[move:], move)
        for move in range(1, up.max() + 1):
            _keep_best(above[:-move], falling[move:], up, move)
        for index in range(count):
            best = max(below[index] - rise_cost[index], above[index] + fall_cost[index])
            total[time, index] = best + score[time, index]

    path = np.empty(times, np.int64)
    here = path[times - 1] = int(np.argmax(total[times - 1]))
    for time in range(times - 1, 0, -1):
        best, chosen = total[time - 1, here], here
        for source in range(lowest[time, here], highest[time, here] + 1):
            cost = max(rise_cost[here] - rise_cost[source], fall_cost[source] - fall_cost[here])
            if total[time - 1, source] - cost > best:
                best, chosen = total[time - 1, source] - cost, source
        here = path[time - 1] = chosen
    return path


@kernel
def climb_ridge(
    coherence: NDArray[np.float32],
    score: NDArray[np.float32],
    path: NDArray[np.int64],
    place: NDArray[np.float64],
) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    """At each time, the index of the peak uphill from `path`, and the score credited to it.

    A path that only crosses a ridge's flank gets at most twice its own score. But a ridge can be
    steeper than a path is allowed to be, so each ridge that the path meets is also followed forward
    and backward in time, while `place`, which is ln(velocity), changes in small steps.
    """
    times, count = coherence.shape
    crest, chosen = path.copy(), np.zeros(times, np.float32)
    for lead in (0, 1, -1):
        for time in range(times - 2, -1, -1) if lead < 0 else range(lead, times, 1):
            row = coherence[time]
            index = start = crest[time - lead]
            while index + 1 < count and row[index + 1] > row[index]:
                index += 1
            while index > 0 and row[index - 1] > row[index]:
                index -= 1
            limit = chosen[time - lead] if lead else np.float32(2) * score[time, start]
            is_near = abs(index - start) < 2 or abs(place[index] - place[start]) < _STEEPEST_TILT
            value = min(score[time, index], limit)
            if value > chosen[time] and (is_near or not lead):
                crest[time], chosen[time] = index, value
    return crest, chosen
