"""The sections of a result, one a module. `taubr.results.section` describes what they have in common."""
