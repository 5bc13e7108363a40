"""Store-and-forward relay between satellites."""
