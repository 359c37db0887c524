"""A Gaussian process that is a sum of components, given which branches hold at each row."""
