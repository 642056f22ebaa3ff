"""Finding files and reading their bytes, from a disk, a web server or an XRootD server."""
