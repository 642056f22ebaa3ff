"""Every warning, as a short function with its threshold. Each yields its messages, and none if all is well."""
