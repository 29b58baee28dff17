"""A trial as typed arrays: subjects with their histories, and the tally of their pairs."""
