"""`--sweep`: a budget or a survey at each of several settings."""
