"""Chunks of events -> Counts; running the chunks on processes or Dask; the cache."""
