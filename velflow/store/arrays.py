"""One Zarr array of a store: its layout, its metadata, and the bytes of its chunks.

The Zarr library would read a lost chunk as the fill value, sync nothing, and not tell the checksum
that the manifest needs; and importing it takes a fifth of a short command.
"""

from __future__ import annotations

import json
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

ChunkIndex = tuple[int, ...]

# LZ4 without a shuffle squeezes padding and mutes to nothing and passes quickly over samples.
# Any more effort saves under a tenth of the bytes and doubles the cost of a scan.
_COMPRESSION = {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle", "blocksize": 2**17}
CHECKSUM_BYTES = 4
_GROWING = ("cmp", "trace")
_PIECES, _PIECE, _GOLDEN = 64, 512, (5**0.5 - 1) / 2


@dataclass(frozen=True)
class ArrayLayout:
    """The shape, type and chunking of the variable `name`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_metadata(cls, name: str, metadata: Mapping[str, Any]) -> ArrayLayout:
        named = metadata["data_type"]
        is_number = isinstance(named, str)
        dtype = np.dtype(named if is_number else f"S{named['configuration']['length_bytes']}")
        return cls(
            name,
            tuple(metadata.get("dimension_names") or ()),
            tuple(metadata["shape"]),
            tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
            dtype,
            dtype.type(metadata["fill_value"]),
            metadata.get("attributes", {}),
        )

    def metadata(self) -> dict[str, Any]:
        """The array's `zarr.json`, as version 3 of the Zarr specification has it."""
        size, is_number = self.dtype.itemsize, self.dtype.kind != "S"
        endian = {"configuration": {"endian": "little"}} if is_number and size > 1 else {}
        if is_number:
            data_type: Any = self.dtype.name
            fill = "NaN" if np.isnan(self.fill) else self.dtype.type(self.fill).item()
        else:  # trace headers
            data_type = {"name": "null_terminated_bytes", "configuration": {"length_bytes": size}}
            fill = ""
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": data_type,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": fill,
            "codecs": [
                {"name": "bytes", **endian},
                {"name": "blosc", "configuration": {"typesize": size, **_COMPRESSION}},
                {"name": "crc32c"},
            ],
            "attributes": dict(self.attrs),
            "storage_transformers": [],
            **({"dimension_names": list(self.dims)} if self.dims else {}),
        }

    @property
    def form(self) -> str:
        """All that gives one CMP's bytes their meaning. The length of its padding does not."""
        sizes = [(d, n) for d, n in zip(self.dims, self.shape, strict=True) if d not in _GROWING]
        fill = self.metadata()["fill_value"]
        return json.dumps([self.dims, sizes, self.dtype.str, fill, self.attrs], sort_keys=True)

    @property
    def has_traces(self) -> bool:
        return self.dims[1:2] == ("trace",)

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        return tuple(map(math.ceil, np.divide(self.shape, self.chunks)))

    def key(self, index: ChunkIndex) -> str:
        """The chunk's file name within the store."""
        return "/".join((self.name, "c", *map(str, index)))

    def encode(self, values: NDArray[Any]) -> tuple[bytes, int]:
        """The bytes of a chunk that begins with `values`, and their checksum."""
        dtype = self.dtype.newbyteorder("<")
        if values.shape != self.chunks:
            whole = np.full(self.chunks, self.fill, dtype)
            whole[tuple(map(slice, values.shape))] = values
            values = whole
        values = np.ascontiguousarray(values, dtype)
        packed = _compress(values, _COMPRESSION["clevel"] if _is_compressible(values) else 0)
        checksum = google_crc32c.value(packed)
        return packed + checksum.to_bytes(CHECKSUM_BYTES, "little"), checksum

    def decode(self, data: bytes) -> NDArray[Any]:
        """A whole chunk, from bytes that `chunk_fault` has passed."""
        values = np.empty(self.chunks, self.dtype.newbyteorder("<"))
        blosc.decompress(memoryview(data)[:-CHECKSUM_BYTES], values.reshape(-1))
        return values


class _SerialBlosc:
    """Turns Blosc's threads off while any chunk is being compressed, and then back as they were.

    They would write a chunk's blocks in an order that differs from run to run.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._setting = threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._setting, blosc.use_threads = blosc.use_threads, False
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                blosc.use_threads = self._setting


_serial_blosc = _SerialBlosc()


def _compress(values: NDArray[Any], level: Any) -> bytes:
    """At level 0, Blosc keeps the bytes as they are. Its header tells a reader so."""
    with _serial_blosc:
        return blosc.compress(values, b"lz4", level, blosc.NOSHUFFLE, _COMPRESSION["blocksize"])


def _is_compressible(values: NDArray[Any]) -> bool:
    """Whether LZ4 saves a twentieth of some pieces spread through a large chunk."""
    count = values.size // _PIECE
    if count < 8 * _PIECES:
        return True
    # Not evenly: a step that matched a gather's length would see only one part of each.
    chosen = (np.arange(_PIECES) * _GOLDEN % 1 * count).astype(int)
    sample = values.reshape(-1)[: count * _PIECE].reshape(count, _PIECE)[chosen]
    return len(_compress(sample, _COMPRESSION["clevel"])) < 0.95 * sample.nbytes


def parse_key(key: str) -> tuple[str, ChunkIndex]:
    """The variable and the chunk that `ArrayLayout.key` named."""
    name, _, *index = key.split("/")
    return name, tuple(map(int, index))


def chunk_fault(data: bytes | None, checksum: int) -> str | None:
    """What is wrong with a chunk that should have this checksum, if anything."""
    if data is None:
        return "missing"
    if not data:
        return "empty"
    stored = int.from_bytes(data[-CHECKSUM_BYTES:], "little")
    actual = google_crc32c.value(np.frombuffer(data, np.uint8)[:-CHECKSUM_BYTES])
    return None if actual == stored == checksum else "corrupt"


def zarr_documents(layouts: Sequence[ArrayLayout]) -> dict[str, dict[str, Any]]:
    """The `zarr.json` of each array and of the root, which holds the others too, by file name."""
    arrays = {layout.name: layout.metadata() for layout in layouts}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    return {"zarr.json": root} | {f"{name}/zarr.json": each for name, each in arrays.items()}
