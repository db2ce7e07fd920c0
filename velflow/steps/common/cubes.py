"""What the steps that make and read cubes share: a linear method's options, and the dataset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow._errors import InputError
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.transforms.linear import LinearMethod, default_spacing
from velflow.steps.common.parameters import Parameters
from velflow.steps.common.velocity_axis import VelocityAxis
from velflow.store.schema import cmp_coordinates, length_unit, nmo_state

LinearName = Literal["veltran", "velsimp", "sum", "pixel"]
COHERENCE_METHODS = ("semblance", "ab_semblance")


class LinearParameters(Parameters):
    """The options of the linear methods. One that is left out takes the method's own default."""

    footprint: Literal["nearest", "linear", "box", "triangle"] | None = Field(
        None, description="How `sum` reads a trace between its samples; linear by default."
    )
    weighting: Literal["modeling", "pseudounitary", "analysis"] | None = Field(
        None,
        description="The power of |slowness x offset| in `veltran`'s weight: 0, 1/2 or 1. "
        "`scan` defaults to pseudounitary, and the inversions to modeling.",
    )
    antialias: float | None = Field(
        None,
        ge=0,
        description="Widens the box or triangle footprint by this many times the moveout between "
        "neighbouring traces. `scan` defaults to 1, and the inversions to 0, which is off.",
    )
    reference_velocity: float | None = Field(
        None,
        gt=0,
        description="Antialias only the moveout relative to this velocity, in m/s or ft/s, so "
        "that events near it keep their strength on a coarse spread.",
    )
    spacing: float | None = Field(
        None,
        ge=0,
        description="The distance between traces that antialiasing assumes, in m or ft; by default "
        "each gather's mean gap between offsets.",
    )
    smooth: bool | None = Field(
        None, description="`pixel` shares each sample among the bins that it overlaps."
    )

    def linear_options(self) -> dict[str, Any]:
        """The options of `LinearMethod` that were given."""
        names = [
            field.name for field in fields(LinearMethod) if field.name not in ("method", "fast")
        ]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@dataclass(frozen=True)
class Coverage:
    """Which traces went into a coherence cube, as recorded in the attributes of `spectrum`.

    `last_time` is the end of the traces, in seconds. Each panel is of `supergather` CMPs, and of
    the absolute offsets from `nearest_offset` to `farthest_offset`. None is no limit.
    `frequency` is the data's dominant one in Hz, if the cube says.
    """

    stretch: float = DEFAULT_STRETCH
    last_time: float | None = None
    supergather: int = 1
    nearest_offset: float | None = None
    farthest_offset: float | None = None
    frequency: float | None = None

    @classmethod
    def of(cls, cube: xr.Dataset) -> Coverage:
        return _from_attributes(cls, cube)


def spacing_of(
    block: GatherBlock, given: float | None, members: NDArray[np.int64] | None = None
) -> NDArray[np.float32]:
    """Each gather's spacing, rounded as the cube stores it, so that `model` has the same one.

    With `members`, each row lists the gathers of one supergather, padded with -1.
    """
    offsets = [offset for _, offset in block]
    if members is not None:
        offsets = [np.concatenate([offsets[n] for n in row[row >= 0]]) for row in members]
    spacing = [default_spacing(offset) if given is None else given for offset in offsets]
    return np.array(spacing, np.float32)


def method_attributes(method: LinearMethod | Coverage) -> dict[str, Any]:
    """The attributes of `spectrum` that say how it was made, for `model` and `pick`."""
    attributes = {name: value for name, value in asdict(method).items() if value is not None}
    return {name: value for name, value in attributes.items() if value or name != "fast"}


def _from_attributes(kind: Any, cube: xr.Dataset) -> Any:
    attributes = cube["spectrum"].attrs
    return kind(**{f.name: attributes[f.name] for f in fields(kind) if f.name in attributes})


def stored_method(cube: xr.Dataset) -> LinearMethod:
    """The linear method that made `cube`, from the attributes of its `spectrum`."""
    attributes, source = cube["spectrum"].attrs, cube.encoding.get("source", "The cube")
    if "method" not in attributes:
        raise InputError(
            f"{source} does not say which transform made it. Name one in the attributes of "
            '`spectrum`, as in `cube.spectrum.attrs["method"] = "veltran"`, and its options.'
        )
    if attributes["method"] in COHERENCE_METHODS:
        raise InputError(
            f"{source} holds {attributes['method']}, a measure of coherence that keeps no "
            "amplitudes to go back from. Make the cube with `velflow invert`, or with "
            "`velflow scan --method veltran`."
        )
    return _from_attributes(LinearMethod, cube)


def cube_dataset(
    variables: Mapping[str, xr.Variable],
    gathers: xr.Dataset,
    axis: VelocityAxis,
    time: NDArray[np.float64],
) -> xr.Dataset:
    """A cube of `variables`, with the CMPs and the offsets of `gathers`."""
    coordinates = {
        **cmp_coordinates(gathers),
        **axis.coordinates(length_unit(gathers)),
        **nmo_state(gathers),
        "time": xr.Variable("time", time),
        "offset": gathers["offset"].variable,
    }
    return xr.Dataset(variables, coordinates).set_coords("spacing")
