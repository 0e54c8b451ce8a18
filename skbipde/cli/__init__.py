"""The commands. Each loads what it needs only once the arguments are read."""
