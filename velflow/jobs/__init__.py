"""Job files and incremental reprocessing."""
