"""From fitted working models to the unseen part of a cohort."""
