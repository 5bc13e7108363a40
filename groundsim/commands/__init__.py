"""The function behind each command: it checks its arguments, runs a study, and saves the result."""
