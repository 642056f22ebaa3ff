"""The checks on the counts and the config, before anything is solved. Some refuse what cannot be right."""
