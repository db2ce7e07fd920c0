"""What each kind of dataset holds, and bringing a user's dataset into that form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.store.gather_sizes import gather_sizes, has_offsets
from velflow.store.netcdf import with_netcdf_attributes
from velflow.store.provenance import last_nmo


@dataclass(frozen=True)
class Kind:
    """A kind of dataset, known by the name and the dimensions of its main variable."""

    name: str
    variable: str
    shapes: tuple[tuple[str, ...], ...]
    described: str
    made_by: str


KINDS = {
    kind.name: kind
    for kind in (
        Kind("gathers", "amplitude", (("cmp", "trace", "time"),), "gathers", "ingest"),
        Kind(
            "cube",
            "spectrum",
            (("cmp", "velocity", "time"), ("cmp", "slowness_squared", "time")),
            "a velocity cube",
            "scan",
        ),
        Kind("velocity_field", "stacking_velocity", (("cmp", "time"),), "a velocity field", "pick"),
        Kind("section", "amplitude", (("cmp", "time"),), "a section", "stack"),
        Kind(
            "offset_squared",
            "amplitude",
            (("cmp", "side", "e", "d"),),
            "offset-squared gathers",
            "offset-squared",
        ),
        Kind("depth_model", "interval_velocity", (("cmp", "depth"),), "a depth model", "depth"),
        Kind("depth_section", "amplitude", (("cmp", "depth"),), "a depth section", "depth"),
    )
}

# name: (long_name, units), with {L} for the survey's unit of length.
_LABELS = {
    "cmp": ("CMP number", "1"),
    "inline": ("inline number", "1"),
    "crossline": ("crossline number", "1"),
    "cdp": ("CDP number", "1"),
    "longitude": ("longitude", "degrees_east"),
    "latitude": ("latitude", "degrees_north"),
    "header": ("trace header", "1"),
    "x": ("midpoint x", "{L}"),
    "y": ("midpoint y", "{L}"),
    "datum": ("elevation of the datum", "{L}"),
    "floating_datum": ("elevation of the floating datum", "{L}"),
    "time": ("time", "s"),
    "fold": ("number of live traces", "1"),
    "nmo_corrected": ("whether normal moveout has been removed", "1"),
    "offset": ("offset", "{L}"),
    "max_offset": ("largest absolute offset", "{L}"),
    "source_x": ("source x", "{L}"),
    "source_y": ("source y", "{L}"),
    "receiver_x": ("receiver x", "{L}"),
    "receiver_y": ("receiver y", "{L}"),
    "amplitude": ("amplitude", "1"),
    "spectrum": ("velocity spectrum", "1"),
    "spacing": ("trace spacing for antialiasing", "{L}"),
    "velocity": ("velocity", "{L}/s"),
    "slowness": ("slowness", "s/{L}"),
    "slowness_squared": ("slowness squared", "s2/{L}2"),
    "stacking_velocity": ("stacking velocity", "{L}/s"),
    "interval_velocity": ("interval velocity", "{L}/s"),
    "migration_velocity": ("migration velocity", "{L}/s"),
    "confidence": ("confidence", "1"),
    "doubt": ("likely cause of doubt", "1"),
    "impossible_edit": ("time of the edit that makes the interval velocity impossible", "s"),
    "impossible_edit_cmp": ("CMP of that edit", "1"),
    "impossible_edit_inline": ("inline of that edit", "1"),
    "impossible_edit_crossline": ("crossline of that edit", "1"),
    "event_dip": ("dip of the events", "degree"),
    "eta": ("anellipticity", "1"),
    "eta_error": ("standard error of the anellipticity", "1"),
    "depth": ("depth", "{L}"),
    "vertical_time": ("two-way vertical time", "s"),
    "side": ("sign of the offset", "1"),
    "e": ("half offset squared over depth", "{L}"),
    "d": ("depth at the trial velocity", "{L}"),
    "h_min": ("least recorded half offset", "{L}"),
    "h_max": ("greatest recorded half offset", "{L}"),
    "r": ("continuation: 0 at the surface, about 2 at the reflector", "1"),
}
_LENGTH_UNITS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("ft", "foot", "feet"), "ft"),
}
_PLACES = ("inline", "crossline", "cdp", "x", "y", "longitude", "latitude")
_PER_CMP = ("fold", "offset", "max_offset", "spacing", "datum", "floating_datum", *_PLACES)
NMO_CORRECTED = {"nmo_corrected": True}
_PER_TRACE = ("offset", "source_x", "source_y", "receiver_x", "receiver_y")


def labels(name: str, unit: str = "m") -> dict[str, str]:
    """The `long_name` and `units` of the variable `name`, for lengths in `unit`."""
    long_name, units = _LABELS.get(name, (name.replace("_", " "), "1"))
    return {"long_name": long_name, "units": units.format(L=unit)}


def labelled(dataset: xr.Dataset, unit: str) -> xr.Dataset:
    """`dataset` with `long_name` and `units` on every variable that lacked them."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.attrs = labels(str(name), unit) | variable.attrs
    return dataset


def time_axis(start: float, interval: float, count: int) -> NDArray[np.float64]:
    """Sample times in seconds, made from microseconds so that ``.sel(time=0.7)`` finds them."""
    return (round(start * 1e6, 3) + round(interval * 1e6, 6) * np.arange(count)) / 1e6


def length_unit(dataset: xr.Dataset) -> str:
    """The dataset's unit of length, "m" or "ft"; metres where it does not say."""
    found = {}
    lengths = ("offset", "velocity", "slowness_squared", "stacking_velocity", "e", "d", "x")
    for name in lengths + ("depth",) * ("depth" in dataset.dims):
        units = dataset[name].attrs.get("units") if name in dataset.variables else None
        if units is None:
            continue
        spelling = str(units).lower().removesuffix("/s").removeprefix("s2/").removesuffix("2")
        if spelling in _LENGTH_UNITS:
            found[name] = _LENGTH_UNITS[spelling]
        elif name != "x":
            raise InputError(
                f"`{name}` is in {units!r}, but velflow works in metres or feet, and seconds. "
                f"Convert it, and set its `units` attribute to {labels(name)['units']!r}."
            )
    if len(found) > 1:
        found.pop("x", None)
    if len(set(found.values())) > 1:
        listed = ", ".join(f"`{name}` in {unit}" for name, unit in found.items())
        raise InputError(f"The dataset mixes units of length: {listed}. Convert them to one.")
    return next(iter(found.values()), dataset.attrs.get("length_unit", "m"))


def kind_of(dataset: xr.Dataset) -> Kind:
    """The kind of `dataset`, by what it holds: attributes outlive the data they described."""
    for kind in KINDS.values():
        if kind.variable in dataset.data_vars:
            dims = {"cmp", *dataset[kind.variable].dims}
            if any(dims == set(shape) for shape in kind.shapes):
                return kind
    held = ", ".join(_signature(name, array.dims) for name, array in dataset.data_vars.items())
    known = ", ".join(_signature(kind.variable, kind.shapes[0]) for kind in KINDS.values())
    raise InputError(
        f"The dataset holds {held or 'no data'}, which velflow does not know. "
        f"It needs one of: {known}."
    )


def _signature(name: object, dims: tuple[Any, ...]) -> str:
    return f"{name}({', '.join(map(str, dims))})"


def conform(data: xr.Dataset | xr.DataArray, expected: str | None = None) -> xr.Dataset:
    """Check `data` against its kind's schema, and return it in the standard form.

    That is: with a `cmp` dimension, first in every variable; with ascending axes; with
    `offset(cmp, trace)`; with labels; and with every derived coordinate made anew. No sample is
    read, and lazy offsets only if they were edited.
    """
    dataset = _as_dataset(data)
    kind = kind_of(dataset)
    if expected is not None and kind.name != expected:
        source = dataset.encoding.get("source", "The dataset")
        wanted = KINDS[expected]
        raise InputError(
            f"{source} holds {kind.described}, but this step needs {wanted.described}: "
            f"give it the output of `velflow {wanted.made_by}`."
        )
    unit = length_unit(dataset)
    dataset = with_byte_headers(_with_cmp_dimension(dataset, kind))
    dims = next(shape for shape in kind.shapes if set(shape) == set(dataset[kind.variable].dims))
    dataset = dataset.transpose(*dims, ...)
    for dim in dims:
        if dataset.sizes[dim] == 0:
            raise InputError(f"The dataset is empty along `{dim}`: check the selection.")
        if dim != "trace":
            dataset = _ascending(dataset, dim)
    if kind.name == "gathers" and "offset" not in dataset.variables:
        raise InputError("The gathers have no offsets: add a coordinate `offset(cmp, trace)`.")
    if dataset[kind.variable].dtype.kind not in "fiu":
        raise InputError(f"`{kind.variable}` holds {dataset[kind.variable].dtype}, not reals.")
    if "time" in dims:
        _check_time(dataset["time"])
    dataset = labelled(_with_derived(with_nmo_state(dataset), unit), unit)
    dataset = with_netcdf_attributes(dataset)
    dataset.attrs = dataset.attrs | {"length_unit": unit}
    dataset.encoding = data.encoding
    return dataset


def _with_derived(dataset: xr.Dataset, unit: str) -> xr.Dataset:
    """xarray keeps a derived coordinate when what it was derived from is edited."""
    derived: dict[str, Any] = {}
    if has_offsets(dataset):
        sizes = gather_sizes(dataset)
        derived["fold"] = "cmp", sizes.fold.astype(np.int32)
        derived["max_offset"] = "cmp", sizes.max_offset.copy()
    if "spectrum" in dataset.data_vars:
        dim = str(dataset["spectrum"].dims[1])
        along = axis_coordinates(dim, dataset[dim].values.astype(np.float64), unit)
        derived |= {name: v for name, v in along.items() if name != dim and name in dataset.coords}
    return dataset.assign_coords(derived)


def axis_coordinates(dim: str, values: NDArray[np.float64], unit: str) -> dict[str, xr.Variable]:
    """Velocity (NaN where there is none), slowness and slowness squared along a cube's axis."""
    with np.errstate(divide="ignore"):
        squared = values**-2.0 if dim == "velocity" else values
    slowness = np.sqrt(np.abs(squared))
    velocity = 1 / np.where(squared > 0, slowness, np.nan)
    along = {"velocity": velocity, "slowness": slowness, "slowness_squared": squared, dim: values}
    return {name: xr.Variable(dim, each, labels(name, unit)) for name, each in along.items()}


def with_byte_headers(dataset: xr.Dataset) -> xr.Dataset:
    """Undo what `reindex`, `pad` and joins do to trace headers: make them objects, with NaN."""
    if "header" not in dataset.coords or dataset["header"].dtype != object:
        return dataset
    header = dataset["header"].variable
    dtype = np.dtype(f"S{header.attrs.get('bytes', 240)}")
    return dataset.assign_coords(header=header.copy(data=header.fillna(b"").data.astype(dtype)))


def with_nmo_state(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset`, marked `nmo_corrected` if only its provenance says so, as in format version 1.

    The mark is a scalar coordinate, since that survives arithmetic, selection and `where`.
    """
    if "trace" not in dataset.dims or "nmo_corrected" in dataset.variables:
        return dataset
    return dataset.assign_coords(NMO_CORRECTED) if last_nmo(dataset) == "forward" else dataset


def is_nmo_corrected(dataset: xr.Dataset) -> bool:
    """Whether these gathers, or those that this cube was made from, have had their NMO."""
    if "nmo_corrected" not in dataset.variables:
        return False
    marks = np.unique(dataset["nmo_corrected"].values.astype(bool))
    if len(marks) > 1:
        raise InputError(
            "The dataset joins gathers that have had NMO with gathers that have not, as its "
            "coordinate `nmo_corrected` shows. Process them apart."
        )
    return bool(marks[0])


def nmo_state(dataset: xr.Dataset) -> dict[str, Any]:
    """The coordinate that a cube takes over from its gathers, and gathers from their cube."""
    return NMO_CORRECTED if is_nmo_corrected(dataset) else {}


def _as_dataset(data: object) -> xr.Dataset:
    if isinstance(data, xr.DataArray) and data.name is not None:
        return data.to_dataset()
    if not isinstance(data, xr.Dataset):
        raise InputError(f"Expected an xarray.Dataset, but got {type(data).__name__}.")
    return data


def _with_cmp_dimension(dataset: xr.Dataset, kind: Kind) -> xr.Dataset:
    """Undo ``.sel(cmp=601)``, and give offsets that all gathers share to each of them."""
    dataset = dataset.set_coords([name for name in _PER_CMP if name in dataset.data_vars])
    if "cmp" not in dataset.dims:
        per_cmp = [
            name
            for name, coordinate in dataset.coords.items()
            if name in _PER_CMP or ("trace" in coordinate.dims and name != "trace")
        ]
        dataset = dataset.reset_coords(per_cmp).expand_dims("cmp").set_coords(per_cmp)
    if "cmp" not in dataset[kind.variable].dims:
        dataset = dataset.assign(
            {kind.variable: dataset[kind.variable].broadcast_like(dataset.cmp)}
        )
    if "cmp" not in dataset.coords:
        dataset = dataset.assign_coords(cmp=np.arange(dataset.sizes["cmp"]))
    for name in _PER_TRACE:
        if name in dataset.variables and dataset[name].dims == ("trace",):
            sizes = {dim: dataset.sizes[dim] for dim in ("cmp", "trace")}
            dataset = dataset.assign_coords({name: dataset[name].variable.set_dims(sizes)})
    if "offset" in dataset.variables and "trace" in dataset.dims:
        if set(dataset["offset"].dims) != {"cmp", "trace"}:
            raise InputError(
                f"The offsets are {_signature('offset', dataset['offset'].dims)}, "
                "but must be offset(cmp, trace) or offset(trace)."
            )
        if dataset["offset"].dtype.kind != "f":
            dataset = dataset.assign_coords(offset=dataset["offset"].variable.astype(float))
    return dataset


def _ascending(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    if dim not in dataset.coords or dataset[dim].dtype.kind not in "fiu":
        raise InputError(
            f"The dataset needs a numeric coordinate `{dim}`, in {labels(dim)['units']!r}: "
            f"add it with `assign_coords({dim}=...)`."
        )
    values = dataset[dim].values
    if np.all(values[1:] > values[:-1]):
        return dataset
    order = np.argsort(values)
    if not np.all(values[order][1:] > values[order][:-1]):
        raise InputError(f"The coordinate `{dim}` has repeated or missing values: drop them.")
    return dataset.isel({dim: order})


def _check_time(time: xr.DataArray) -> None:
    if str(time.attrs.get("units", "s")).lower() not in ("s", "sec", "second", "seconds"):
        raise InputError(f"`time` is in {time.attrs['units']!r}: convert it to seconds ('s').")
    values = time.values.astype(float)
    if values.size > 2:
        even = np.linspace(values[0], values[-1], values.size)
        if np.abs(values - even).max() > 1e-2 * (even[1] - even[0]):
            raise InputError("`time` is not evenly sampled: select a slice of it, or resample.")


def cmp_coordinates(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates that say where each CMP is, for a step to pass on to its result."""
    return {
        str(name): coordinate.variable
        for name, coordinate in dataset.coords.items()
        if coordinate.dims == ("cmp",) and name != "spacing"
    }


def is_3d(dataset: xr.Dataset) -> bool:
    """Whether the CMPs are bins of a 3-D survey."""
    return "inline" in dataset.coords and "crossline" in dataset.coords


def has_distinct_cdps(dataset: xr.Dataset) -> bool:
    """Whether each bin of a 3-D survey has a CDP number of its own, from the survey's files."""
    numbers = dataset.coords["cdp"].values if is_3d(dataset) and "cdp" in dataset.coords else ()
    return len(np.unique(numbers)) == dataset.sizes["cmp"]


def key_names(dataset: xr.Dataset) -> tuple[str, ...]:
    """The coordinates that place a CMP. In 3-D, `cmp` only counts the bins."""
    return ("inline", "crossline") if is_3d(dataset) else ("cmp",)


def places_of(dataset: xr.Dataset) -> NDArray[Any]:
    """(cmp, 1) CMP numbers or, in 3-D, (cmp, 2) inlines and crosslines."""
    return np.column_stack([dataset[key].values for key in key_names(dataset)])


def is_by_shot(dataset: xr.Dataset) -> bool:
    """Whether `cmp` holds shot numbers."""
    return dataset["cmp"].attrs.get("long_name") == "shot number"


def name_cmps(numbers: NDArray[Any]) -> str:
    """A run of CMPs in words, for messages."""
    return f"CMP {numbers[0]}" if len(numbers) == 1 else f"CMPs {numbers[0]} to {numbers[-1]}"
