"""Splitting a chunk's sums by how the other tau of the event decayed, into n_ijk and N_jk."""
