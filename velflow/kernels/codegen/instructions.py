"""The instruction sets that kernels are written for, and the choice among them."""

from __future__ import annotations

import functools
import os
from typing import NamedTuple

import numba  # noqa: F401  (first, to wait for any other thread that is importing it)
from numba.core.registry import cpu_target

from velflow._errors import InputError

VARIABLE = "VELFLOW_INSTRUCTIONS"


class InstructionSet(NamedTuple):
    name: str
    vector_bytes: int
    registers: int
    features: tuple[str, ...]

    @property
    def float32_lanes(self) -> int:
        return self.vector_bytes // 4


AVX512 = InstructionSet(
    "avx512", vector_bytes=64, registers=32, features=("avx512f", "avx512dq", "avx512vl", "fma")
)
AVX2 = InstructionSet("avx2", vector_bytes=32, registers=16, features=("avx2", "fma"))
PORTABLE = InstructionSet("portable", vector_bytes=16, registers=16, features=())


@functools.cache
def available() -> dict[str, InstructionSet]:
    """The instruction sets of Numba's target processor, fastest first."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    enabled = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    return {
        each.name: each for each in (AVX512, AVX2, PORTABLE) if enabled.issuperset(each.features)
    }


def chosen() -> InstructionSet:
    """The set that VELFLOW_INSTRUCTIONS names, or else the fastest."""
    name = os.environ.get(VARIABLE) or next(iter(available()))
    if name not in available():
        raise InputError(
            f"{VARIABLE} is {name!r}, but this processor runs only {', '.join(available())}. "
            "Set it to one of those, or unset it to get the fastest."
        )
    return available()[name]
