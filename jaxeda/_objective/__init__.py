"""The user's objective and constraints: traced by JAX, or called from Python."""
