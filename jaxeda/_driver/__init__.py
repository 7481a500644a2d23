"""The driver takes the runs of a `Job` through their turns. It knows no algorithm by name.

- A run is one independent search, and a job is all the runs of a call.
- Each device has a queue of runs, and a tile of slots that it steps together under `vmap`.
- A turn is one batch for each slot: ask, evaluate and tell. It serves one phase, which is one of
  the algorithm's kinds of batch. A stage is a group of phases that share a compiled loop.
- A `Runner` takes the turns: `CompiledRunner` for a long job, `ShortRunner` for a short one, and
  `HostRunner` for an objective that Python evaluates.
"""
