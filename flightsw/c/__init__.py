"""The C interface for triggers, an example, and a trigger-only processor for a LEON3."""
