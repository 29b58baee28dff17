"""From each layer's recorded outcomes to the endpoints of a cohort."""
