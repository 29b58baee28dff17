"""Formula terms, and the columns that they make."""
