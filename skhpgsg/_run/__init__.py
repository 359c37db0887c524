"""One fit of a function, as a generator that a driver feeds with values."""
