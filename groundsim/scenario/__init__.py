"""The scenario: its model, and how it is read, changed and written."""
