"""Checks and timings on a real GPU or TPU."""
