"""Write a fitted model as C: fixed kernels, and constant tables that compose them."""
