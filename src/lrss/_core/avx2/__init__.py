"""The vectorized modules of the core, compiled for AVX2 and FMA (x86-64 only)."""
