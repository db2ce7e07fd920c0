"""Building Dask graphs over blocks of CMPs."""
