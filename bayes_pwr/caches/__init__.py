"""Compiled code, kept on disk so that only a first run compiles."""
