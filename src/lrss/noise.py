"""Noise for a `GAM` that is not independent, normal and of one size."""

from ._gam.noise_kinds import AR1, Skewed, StudentT, Uneven

__all__ = ["AR1", "Skewed", "StudentT", "Uneven"]
