"""The second model: smooth Gaussian processes joined by min and max. See docs/branches.md.

GPML is Rasmussen and Williams, Gaussian Processes for Machine Learning, MIT Press 2006.
"""
