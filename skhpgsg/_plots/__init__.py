"""What `plot` draws with, and its pictures of curves."""
