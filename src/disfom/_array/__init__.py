"""The array forms: the same mathematics as the C, written once for NumPy, torch and JAX.

They use only elementwise operations, sums and a sort, so they run wherever the data are.
"""
