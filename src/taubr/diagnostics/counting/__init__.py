"""The checks that run while files are counted. Workers import these, so they must not import the inference."""
