"""The default method: its prior, its solver, and the fitting of its weights."""
