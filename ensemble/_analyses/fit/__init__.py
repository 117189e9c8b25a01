"""Estimating parameters and start values from data."""

from ensemble._analyses.fit.estimate import fit
from ensemble._analyses.fit.result import Fit

__all__ = ["Fit", "fit"]
