"""Equilibria and their stability."""

from ensemble._analyses.equilibria.every import equilibria
from ensemble._analyses.equilibria.flags import ChoiceFlags
from ensemble._analyses.equilibria.implicit import is_search, solve_equilibrium, with_choices_shown
from ensemble._analyses.equilibria.interior import InteriorEquilibrium, interior_equilibrium
from ensemble._analyses.equilibria.table import equilibrium_table

__all__ = [
    "ChoiceFlags",
    "InteriorEquilibrium",
    "equilibria",
    "equilibrium_table",
    "interior_equilibrium",
    "is_search",
    "solve_equilibrium",
    "with_choices_shown",
]
