"""Counting a period's files: in this process, on a pool of processes or on Dask, with a cache.

`runner` takes these steps in order:

1. `listing` finds each sample's files and pairs them with their friends.
2. `survey` checks the config against the files before any event is read, and `alternatives` checks the names in Alt$.
3. Each file is split into `tasks`, which `local` or `cluster` runs, unless the `cache` has their counts.
4. The tasks' counts are added in one fixed order.

When saved counts are solved, `comparing` tells whether the config still names the files that they were made from.
"""
