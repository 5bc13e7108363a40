"""The ground segment. It knows only what was downlinked."""
