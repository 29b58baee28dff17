"""Whether this is the command's own process, in which imports may be cut short. A caller's never is."""

is_ours = False
