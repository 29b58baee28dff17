"""The posterior, the plug-in, the comparators and their results."""
