"""The default knot rule: evaluate the knots of the largest expected gain."""
