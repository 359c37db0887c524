"""One fit of a function: a loop over learners, which a driver feeds with values."""
