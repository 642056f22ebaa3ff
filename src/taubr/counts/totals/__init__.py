"""Counts completed with the config's numbers, such as the scales of productions and the generated totals of a skim.

`matching` checks that counts belong to a config, and gives each period's `Totals`. `skims` and `pair_skims` add the
events that a skim dropped, to N_j and to N_jk. `sharing` tells what the periods have in common, and `cross_totals`
carries the covariance between their MC through the same steps. `varied_sums` does so for what a systematic changes.
"""
