"""The rules that a config must obey across several keys."""
