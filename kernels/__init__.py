"""Pure array functions: arrays in, arrays out, no state, and safe under `vmap`.

A set of n points in D dimensions is a (D, n) array. With the population on the last axis the
inner loops run over contiguous memory, several times as fast as the other way round.

Only the names in a module's `__all__` are public.
"""

from . import chaos, isotropic, linalg, maximin, moments, random, sampling, selection

__all__ = ["chaos", "isotropic", "linalg", "maximin", "moments", "random", "sampling", "selection"]
