"""When subjects joined and why they left."""
