"""What a user states: where the data are, what the endpoint is, and how it is analysed."""
