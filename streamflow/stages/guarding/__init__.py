"""The measurement behind `correction_guard`."""
