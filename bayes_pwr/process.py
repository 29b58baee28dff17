"""Whether this is the command's own process, and has run no code of a user's. Only then are imports cut short."""

is_ours = False
