"""From a user's tables and arguments to a validated `Cohort`."""
