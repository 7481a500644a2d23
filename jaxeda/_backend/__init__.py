"""All that is particular to XLA, or to a version of JAX.

Each module says why it is needed. The rest of the library uses only JAX's stable interface.

- Traces of the user's code: `tracing`, `retracing`, `conversions`, `program_key`, `program_digest`,
  `jaxprs` and `cost`.
- Evaluation with the points or the runs on the last axis: `lanes`, `lane_rules`, `batching`,
  `tiles`, `fusion` and `hoisting`.
- Forms that XLA compiles well: `reductions`, `ranking`, `products`, `pairs`, `all_pairs`,
  `platforms`, `masking`, `packing` and `options`.
- Workarounds: `lapack` and `factorizations` for a CPU, `bits`, `gathers` and `layouts` for a TPU,
  `meshes` and `own_mesh` for the types of sharded arrays, and `refusal` for derivatives that do not
  exist.
"""
