"""The search behind breakpoints="auto"."""
