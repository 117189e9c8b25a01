"""What orbits settle on in the long run."""

from ensemble._analyses.regimes.attractors import basins
from ensemble._analyses.regimes.task import regimes

__all__ = ["basins", "regimes"]
