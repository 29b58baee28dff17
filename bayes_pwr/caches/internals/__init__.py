"""All that leans on the private names of Numba and nutpie. It is imported only under their tested versions."""
