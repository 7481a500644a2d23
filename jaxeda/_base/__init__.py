"""Pytree classes, checks of arguments, precision and keys: what every layer uses."""
