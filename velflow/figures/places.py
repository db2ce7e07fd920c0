"""Choosing what a picture shows of a survey: a CMP, or a line. Only coordinates are read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.figures.canvas import MOST_COLUMNS
from velflow.store.schema import is_3d, is_by_shot, key_names, kind_of, name_cmps


def name_of(dataset: xr.Dataset, otherwise: str = "") -> str:
    """The last part of the path that `dataset` was opened from, or its name in a job."""
    source = dataset.encoding.get("source") or dataset.encoding.get("name")
    return PurePosixPath(source or otherwise).name


def keys_of(dataset: xr.Dataset) -> NDArray[Any]:
    """A key for each CMP that is the same in every store. In 3-D, `cmp` only counts the bins."""
    if not is_3d(dataset):
        return dataset["cmp"].values
    return dataset["inline"].values + 1j * dataset["crossline"].values


def position_in(dataset: xr.Dataset, one: xr.Dataset) -> int | None:
    """The position of the CMP of `dataset` that lies where the single CMP of `one` does."""
    if is_3d(dataset) != is_3d(one):
        return None
    is_there = np.logical_and.reduce([dataset[x].values == one[x].values for x in key_names(one)])
    return int(is_there.argmax()) if is_there.any() else None


def has_same_cmps(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether both have the same CMPs, in the same order."""
    return key_names(first) == key_names(second) and all(
        np.array_equal(first[name].values, second[name].values) for name in key_names(first)
    )


def name_cmps_of(dataset: xr.Dataset, positions: NDArray[np.integer]) -> str:
    """The CMPs at some ascending `positions`, for an error."""
    numbers = dataset.variables["cmp"].values[positions[[0, -1][: len(positions)]]]
    return f"{name_cmps(numbers)} of {name_of(dataset, 'the dataset')}"


def name_place(dataset: xr.Dataset, position: int = 0) -> str:
    """The CMP at `position`, in words."""
    if is_3d(dataset):
        inline, crossline = (dataset[name].values[position] for name in ("inline", "crossline"))
        return f"Inline {inline:.12g}, crossline {crossline:.12g}"
    word = "Shot" if is_by_shot(dataset) else "CMP"
    return f"{word} {dataset['cmp'].values[position]:.12g}"


def find_cmp(
    dataset: xr.Dataset,
    cmp: float | None = None,
    inline: int | None = None,
    crossline: int | None = None,
) -> int:
    """The position of the CMP with these numbers; among several, a full one near the middle."""
    candidates = np.arange(dataset.sizes["cmp"])
    where = dataset.encoding.get("source") or "The dataset"
    for name, wanted in (("cmp", cmp), ("inline", inline), ("crossline", crossline)):
        if wanted is None:
            continue
        if name != "cmp" and not is_3d(dataset):
            raise InputError(f"--{name} needs a 3-D survey, and this is a 2-D line: use --cmp.")
        numbers = dataset[name].values[candidates]
        if wanted not in numbers:
            raise InputError(
                f"{where} has no {name.replace('cmp', 'CMP')} {wanted:.12g}. Its numbers run from "
                f"{numbers.min():.12g} to {numbers.max():.12g}, and the nearest is "
                f"--{name} {numbers[np.abs(numbers - wanted).argmin()]:.12g}."
            )
        candidates = candidates[numbers == wanted]
        where = f"{where}, on {name} {wanted:.12g},"
    return typical_cmps(dataset, candidates, 1)[0]


def fold_of(store: xr.Dataset) -> Any:
    """Each CMP's fold, if the store can tell."""
    if "fold" in store.coords and store["fold"].dims == ("cmp",):
        return store["fold"].values
    if "offset" in store.coords and store["offset"].dims == ("cmp", "trace"):
        return store["offset"].notnull().sum("trace").values
    return None


def typical_cmps(dataset: xr.Dataset, candidates: NDArray[np.integer], count: int) -> list[int]:
    """Up to `count` of these positions, spread over the survey and clear of its low-fold ends."""
    if (fold := fold_of(dataset)) is not None:
        fold = np.nan_to_num(fold[candidates])
        candidates = candidates[fold >= 0.8 * np.quantile(fold, 0.75)]
    numbers = [dataset[key].values[candidates].astype(float) for key in key_names(dataset)]
    shares = [(each - each.min()) / max(np.ptp(each), 1e-9) for each in numbers]
    targets = (np.arange(count) + 0.5) / count
    nearest = [np.argmin(sum(np.square(each - target) for each in shares)) for target in targets]
    return np.unique(candidates[nearest]).tolist()


@dataclass(frozen=True)
class Line:
    """The CMPs of one section, in the order of their coordinate `across`. 2-D has no `name`."""

    dataset: xr.Dataset
    across: str
    name: str


def line_members(
    dataset: xr.Dataset, position: int, fixed: str = "inline"
) -> tuple[NDArray[np.int64], str, str]:
    """The positions of the CMPs that can be seen of a `Line` through one; its `across` and name."""
    across, name, members = "cmp", "", np.arange(dataset.sizes["cmp"])
    if is_3d(dataset):
        across, numbers = "crossline" if fixed == "inline" else "inline", dataset[fixed].values
        members = np.flatnonzero(numbers == numbers[position])
        members = members[np.argsort(dataset[across].values[members])]
        name = f"{fixed} {numbers[position]:.12g}"
    step = math.ceil(len(members) / MOST_COLUMNS)
    return members[::step], across, name


def vertical_of(dataset: xr.Dataset) -> xr.DataArray:
    """The axis that runs down a field, a model or a section: time or depth."""
    return dataset[dataset[kind_of(dataset).variable].dims[-1]]


def name_level(dataset: xr.Dataset, sample: int) -> str:
    """The time or depth of a `sample`, in words."""
    down = vertical_of(dataset)
    return f"{down.values[sample]:g} {down.attrs['units']}"


def find_level(dataset: xr.Dataset, level: float) -> int:
    """The sample nearest to a time or a depth, for a slice."""
    down = vertical_of(dataset)
    if not is_3d(dataset):
        raise InputError(
            f"--{down.name} cuts a slice through a 3-D survey, and this is a 2-D line."
        )
    if not down.values[0] - 1e-9 <= level <= down.values[-1] + 1e-9:
        raise InputError(
            f"--{down.name} {level:g} is outside the traces, which run from {down.values[0]:g} to "
            f"{name_level(dataset, -1)}."
            + " It is in seconds, not milliseconds."
            * (down.name == "time")
        )
    return int(np.abs(down.values - level).argmin())
