"""The language of cuts, weights and truths. What a user writes is parsed and interpreted, never executed.

An expression passes through three stages:

1. `syntax` parses the text into a syntax tree. `functions` lists what may be called.
2. `scope` resolves the tree's names, and adds its operations to a `program`. That is one list of steps for all the
   expressions of a sample, so what they have in common is computed once.
3. `evaluation` runs the steps on a chunk of rows. The values are the flat arrays of `columns`, and the operations are
   in `elementwise`, `collections` and `indexing`.

`vectors` has the methods of four-vectors, and `tables` the tables of correction factors.
"""
