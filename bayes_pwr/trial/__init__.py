"""Layers, and the validated, immutable trial."""
