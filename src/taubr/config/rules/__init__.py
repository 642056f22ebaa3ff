"""The rules that a config must obey across several keys. `analysis.config_rules` applies those of one config."""
