"""Keeping code by the private names of Numba and nutpie. This is imported only under their tested versions."""
