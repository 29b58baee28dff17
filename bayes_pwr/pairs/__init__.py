"""Conditional curves, tie propagation and win statistics: arrays in, arrays out."""
