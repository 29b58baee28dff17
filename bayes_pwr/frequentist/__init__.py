"""The plug-in and the comparators, with their intervals."""
