"""One model for many outputs: a curve, a field, or values that have no order."""
