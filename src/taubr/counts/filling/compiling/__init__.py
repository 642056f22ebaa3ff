"""Compiling a recipe's expressions against one tree, into the plans by which chunks are counted."""
