"""The checks that give warnings. Each is a function that yields its warnings, and none if all is well.

They run at three stages: while files are counted, on the counts before anything is solved (`inputs`), and on the
solved analysis (`solved`). `checks` runs the last two for each period. Worker processes import the checks of the first
stage, on events, files and histograms, so those must not import `taubr.inference`.

`taubr.warnings` says what a warning is, and lists every code.
"""
