"""Measuring adaptation: protocols, scores and the report."""
