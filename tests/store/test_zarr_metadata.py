"""velflow writes Zarr's metadata itself."""

import json

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from velflow.store.arrays import ArrayLayout, zarr_documents


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_the_documents_are_those_that_zarr_would_write():
    layouts = [
        ArrayLayout("a", ("cmp", "trace"), (5, 4), (2, 4), np.dtype("f8"), np.nan, {"units": "m"}),
        ArrayLayout("b", (), (), (), np.dtype(bool), False),
        ArrayLayout("c", ("time",), (3,), (3,), np.dtype("f4"), 0),
        ArrayLayout("d", ("cmp", "trace"), (5, 4), (2, 3), np.dtype("i4"), -1),
        ArrayLayout("e", ("cmp",), (5,), (5,), np.dtype("u1"), 0),
        ArrayLayout("f", ("cmp", "trace"), (5, 4), (2, 4), np.dtype("S240"), b""),
    ]
    files = {}
    group = zarr.create_group(files, zarr_format=3)
    for layout in layouts:
        blosc = {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle", "blocksize": 2**17}
        group.create_array(
            layout.name,
            shape=layout.shape,
            chunks=layout.chunks,
            dtype=layout.dtype,
            fill_value=layout.fill,
            dimension_names=layout.dims,
            attributes=dict(layout.attrs),
            compressors=(BloscCodec(typesize=layout.dtype.itemsize, **blosc), Crc32cCodec()),
        )
    zarr.consolidate_metadata(files)
    theirs = {name: json.loads(data.to_bytes()) for name, data in files.items()}
    assert json.dumps(zarr_documents(layouts), sort_keys=True) == json.dumps(theirs, sort_keys=True)
