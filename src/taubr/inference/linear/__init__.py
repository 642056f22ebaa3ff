"""The default fit: inversion, or least squares where there are more selections than modes."""
