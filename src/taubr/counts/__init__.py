"""The sums over events from which every result follows.

A `Tally` holds one sample's sums, `Products` their covariance, and `Counts` all the tallies of an analysis. `samples`
says what there is to count, `filling` counts it, and `totals` completes the counts with the config's numbers.
"""
