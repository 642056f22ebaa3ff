"""The command `taubr init`, which looks into ROOT files and writes a config to start from."""
