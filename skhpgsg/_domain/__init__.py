"""Which points exist: the part of the box where f may be called, and where it works."""
