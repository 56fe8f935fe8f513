"""Time jaxpanel beside its peers and the machine's limit. Each module lists its work in `CASES`."""
