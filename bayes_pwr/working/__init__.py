"""Working models, one family a file. PyMC is imported here only, and only to sample."""
