"""Noise for a Gaussian `GAM` that is not independent and of one size."""

from ._gam.noise_kinds import AR1, StudentT, Uneven

__all__ = ["AR1", "StudentT", "Uneven"]
