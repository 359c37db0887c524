"""Regions in which an output takes exactly one value, on top of any model."""
