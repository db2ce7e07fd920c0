"""What a picture shows of a store, read by the workers into a small dataset in memory.

An excerpt has no attributes but its unit, so it is the same for as long as its values are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.figures.places import Line, line_members, name_cmps_of, name_of
from velflow.figures.worker_calls import Call, Positions, Reader, in_blocks, results_of
from velflow.operators.gather_block import GatherBlock
from velflow.store.provenance import is_migrated
from velflow.store.schema import key_names, kind_of, length_unit

FIELD_VARIABLES = ("stacking_velocity", "interval_velocity", "eta", "confidence")


class Wanted(NamedTuple):
    """The CMPs at `positions` of a store; of gathers, only one. `names` default to all drawn."""

    store: xr.Dataset
    positions: Sequence[int] | Positions
    names: Sequence[str] = ()


def drawn_variables(store: xr.Dataset) -> list[str]:
    """The variables that the pictures of `store` show."""
    main = kind_of(store).variable
    return [x for x in FIELD_VARIABLES if x in store] if main in FIELD_VARIABLES else [main]


def as_pictured(store: xr.Dataset, name: str) -> xr.DataArray:
    """A variable as pictures name it: migration velocities are stored as `stacking_velocity`."""
    if name == "stacking_velocity" and is_migrated(store):
        return store[name].assign_attrs(long_name="migration velocity")
    return store[name]


def with_whole_variables(store: xr.Dataset) -> xr.Dataset:
    """`store`, with an `eta` or `confidence` that lacks a dimension repeated along it."""
    sizes = store[kind_of(store).variable].sizes
    for name in drawn_variables(store):
        if (variable := store[name].variable).dims != tuple(sizes):
            if not set(variable.dims) <= set(sizes):
                allowed = " and ".join(f"`{dim}`" for dim in sizes)
                where = name_of(store, "the dataset")
                raise InputError(f"`{name}` of {where} may vary only with {allowed}.")
            store = store.assign({name: variable.set_dims(sizes)})
    return store


def outline(store: xr.Dataset, positions: Sequence[int] | Positions) -> xr.Dataset:
    """The axes of `store`, and the coordinates of some of its CMPs. No sample is read."""
    coordinates = {
        name: coordinate.variable.isel(cmp=np.asarray(positions), missing_dims="ignore").compute()
        for name, coordinate in store.coords.items()
        if coordinate.ndim <= 1 and "trace" not in coordinate.dims
        if coordinate.chunks is None or "cmp" not in coordinate.dims or name in key_names(store)
    }
    excerpt = xr.Dataset(coords=coordinates, attrs={"length_unit": length_unit(store)})
    excerpt.encoding = dict(store.encoding)
    return excerpt


def places_only(store: xr.Dataset) -> xr.Dataset:
    """Where all the CMPs are, for a map or a profile; and any times."""
    names = [*key_names(store), *(["time"] if "time" in store.dims else [])]
    return xr.Dataset(coords={name: store[name].variable.compute() for name in names})


def read_cmps(*wanted: Wanted) -> list[xr.Dataset]:
    """An excerpt for each of `wanted`. They are read together, and only from their own chunks."""
    readers: dict[tuple[int, str | None], Reader] = {}

    def reader(store: xr.Dataset, name: str | None) -> Reader:
        if (id(store), name) not in readers:
            readers[id(store), name] = Reader(store, name)
        return readers[id(store), name]

    def calls_for(store: xr.Dataset, positions: Positions, names: Sequence[str]) -> Iterator[Call]:
        if kind_of(store).name == "gathers":  # which may have to be conditioned
            yield Call(name_cmps_of(store, positions), _traces, [reader(store, None).at(positions)])
            return
        for block in in_blocks(positions, [store[name] for name in names]):
            taken = [reader(store, name).at(block) for name in names]
            yield Call(name_cmps_of(store, block), _rows, taken, remembered=False)

    named = [each._replace(names=each.names or drawn_variables(each.store)) for each in wanted]
    calls = [list(calls_for(store, np.unique(at), names)) for store, at, names in named]
    results = iter(list(results_of([call for some in calls for call in some], "reading")))
    return [
        _excerpt(each, [next(results) for _ in some])
        for each, some in zip(named, calls, strict=True)
    ]


def _excerpt(wanted: Wanted, parts: Sequence[tuple[NDArray[Any], ...]]) -> xr.Dataset:
    store, positions, names = wanted
    if kind_of(store).name == "gathers":
        return one_gather(store, positions[0], *parts[0])
    excerpt, order = outline(store, positions), np.unique(positions, return_inverse=True)[1]
    for name, rows in zip(names, zip(*parts, strict=True), strict=True):
        pictured = as_pictured(store, name)
        excerpt[name] = pictured.dims, np.concatenate(rows)[order], pictured.attrs
    return excerpt


def one_gather(
    store: xr.Dataset, position: int, traces: NDArray[Any], offset: NDArray[Any]
) -> xr.Dataset:
    """The excerpt of a gather whose live `traces`, (trace, time), have been read."""
    if not len(offset):  # a dataset may not be empty along `trace`
        traces, offset = np.zeros((1, store.sizes["time"]), np.float32), np.full(1, np.nan)
    excerpt = outline(store, [position])
    excerpt["amplitude"] = ("cmp", "trace", "time"), traces[None], store["amplitude"].attrs
    excerpt.coords["offset"] = ("cmp", "trace"), offset[None], store["offset"].attrs
    return excerpt


def line_through(
    store: xr.Dataset, position: int, fixed: str = "inline", names: Sequence[str] = ()
) -> Line:
    """The 2-D line, or the inline or crossline through a CMP, thinned to what can be seen."""
    members, across, name = line_members(store, position, fixed)
    return Line(read_cmps(Wanted(store, members, names))[0], across, name)


def read_slices(store: xr.Dataset, cuts: Sequence[tuple[str, int]]) -> list[NDArray[Any]]:
    """For each of `cuts`, that variable at that sample, for every CMP. No chunk is read twice."""
    names = list(dict.fromkeys(name for name, _ in cuts))
    readers, samples = [Reader(store, x) for x in names], [(names.index(x), at) for x, at in cuts]
    calls = [
        Call(name_cmps_of(store, block), _samples, [samples, *(x.at(block) for x in readers)])
        for block in in_blocks(np.arange(store.sizes["cmp"]), [store[name] for name in names])
    ]
    return [np.concatenate(parts) for parts in zip(*results_of(calls, "slicing"), strict=True)]


def _traces(block: GatherBlock) -> tuple[NDArray[Any], ...]:
    return block.amplitude, block.offset


def _rows(*variables: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    return variables


def _samples(
    samples: Sequence[tuple[int, int]], *variables: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    return tuple(variables[index][:, sample].copy() for index, sample in samples)
