"""What a reader is shown and told of a trial's data, before any model is fitted."""
