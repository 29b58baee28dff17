"""The posterior of the win ratio."""
