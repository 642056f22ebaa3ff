"""What a warning is, and the list of their codes. The checks that give them are in `taubr.diagnostics`."""
