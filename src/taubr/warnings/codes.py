"""Every warning's code, with its cause and its remedy."""

UNCODED = "uncoded"  # of a warning in a file from before warnings had codes

CODES: dict[str, object] = {}
