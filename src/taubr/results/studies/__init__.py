"""Studies beside the result: closure tests and scans."""
