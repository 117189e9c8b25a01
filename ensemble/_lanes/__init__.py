"""Floor 2: a compiler from JAX functions of one member to SIMD code, one member a lane."""
