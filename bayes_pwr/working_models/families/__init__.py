"""The built-in working models, one family a file, and the parts of a likelihood that they share."""
