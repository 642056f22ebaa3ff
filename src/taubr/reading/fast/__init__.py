"""The fast reader. This is the only code that knows uproot's internals."""
