"""A trial as typed arrays: subjects with their data in each endpoint, and the tally of their pairs."""
