"""The papers' experiments.

Each paper has a module with its sweeps, figures and claims. Its numbers are in `published/`.
"""
