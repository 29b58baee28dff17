"""Analyses and designs written as files."""
