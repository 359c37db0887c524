"""Fits of rows of data: their validation, outliers and weights, and the choice of model."""
