"""The self-trigger: background estimate, search algorithms and particle veto."""
