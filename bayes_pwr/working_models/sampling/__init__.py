"""Compiling and sampling a working model. PyMC and nutpie are imported here only."""
