"""The second model: smooth Gaussian processes joined by min and max. See docs/branches.md."""
