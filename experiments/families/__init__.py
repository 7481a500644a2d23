"""Orderings, several objectives and the richer continuous models, beside their peers."""
