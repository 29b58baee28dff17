"""File readers, plans and saved results."""
