"""The commands, with their arguments, messages and exit statuses."""
