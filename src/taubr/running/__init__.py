"""Files -> tasks -> Counts, on processes or Dask, with the cache."""
