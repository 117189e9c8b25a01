"""Numerical continuation: bifurcation diagrams, limit cycles and curves in two parameters."""

from ensemble._analyses.continuation.curves import Curves, bifurcation_curves
from ensemble._analyses.continuation.diagram import Diagram, bifurcations

__all__ = ["Curves", "Diagram", "bifurcation_curves", "bifurcations"]
