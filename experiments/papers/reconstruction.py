"""Migration, competition and toxicity in our two reconstructed mangrove models."""

import pandas as pd

import ensemble as en

PREFACE = """Our reconstruction: migration, competition and toxicity

These are not the results of Agus (2024), whose chapters on competition and toxicity were not
available to us. The added terms and their values are our choice. Each row gives the interior
equilibrium with one parameter changed from the model's defaults.
"""
MIGRATION = dict.fromkeys(("sigma1", "sigma2"), (0.18, 0.19, 0.20, 0.21, 0.22))
COMPETITION = dict.fromkeys(("n1", "n2"), (0, 0.01, 0.02, 0.03, 0.04))
TOXICITY = dict.fromkeys(("u", "v"), (0, 0.01, 0.02, 0.03, 0.04))
TABLES = [
    ("Migration", "mangrove_competition", MIGRATION),
    ("Competition", "mangrove_competition", COMPETITION),
    ("Migration", "mangrove_toxicity", MIGRATION),
    ("Competition", "mangrove_toxicity", COMPETITION),
    ("Toxicity", "mangrove_toxicity", TOXICITY),
]


def tables() -> dict[str, pd.DataFrame]:
    """Each table by its title."""
    return {
        f"{topic} in {name} (our reconstruction)": pd.concat(
            [_rows(en.load_model(name), *axis) for axis in axes.items()], ignore_index=True
        )
        for topic, name, axes in TABLES
    }


def _rows(model: en.Model, parameter: str, values: tuple[float, ...]) -> pd.DataFrame:
    found = en.interior_equilibrium(model, en.grid({parameter: values}))
    spectra = found.eigenvalue_real.values + 1j * found.eigenvalue_imag.values
    return pd.DataFrame(
        {
            "parameter": parameter,
            "value": [f"{value:.2f}" for value in values],
            **{state: [f"{x:.5f}" for x in found[state].values] for state in model.states},
            "eigenvalues": [", ".join(map(_written, row[row.imag >= 0])) for row in spectra],
            "stable": found.stable.values,
        }
    )


def _written(value: complex) -> str:
    return f"{value.real:.4f}" + (f" ± {value.imag:.4f}i" if value.imag else "")
