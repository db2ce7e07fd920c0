"""Getting Dask workers, checking their health, and limiting how long to wait for them."""
