"""Exact identities over seeded random analyses: the same analysis gives the same answer, however it is written or run.

`options`, `events`, `files` and `analysis` draw an analysis and write it down. `spellings`, `routes`, `by_hand` and
`idle_keys` are the four families of identities, and `keys` says how to change each key of the config. The long run is

    PYTHONPATH=benchmarks python -m identities --analyses 1000
"""
