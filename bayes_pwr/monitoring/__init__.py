"""Interim looks: the chance that a trial under way will meet its success rule."""
