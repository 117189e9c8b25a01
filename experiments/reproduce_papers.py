"""Five papers recomputed: what each prints beside what we find, and its figures redrawn.

Saves the comparison, the figures, and tables for our two reconstructed mangrove models.
Each paper has a module in papers/; papers/compare.py decides what counts as agreement.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from papers import cannibalism, compare, fishery, mangrove, reconstruction, refuge, reserve

PAPERS = {
    "mangrove": mangrove,
    "fishery": fishery,
    "refuge": refuge,
    "cannibalism": cannibalism,
    "reserve": reserve,
}


def markdown(title: str, table: pd.DataFrame) -> str:
    """A table under a heading."""
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(str).values]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def save(path: Path, key: str, tables: dict[str, pd.DataFrame], preface: str) -> None:
    """Tables as one CSV file to compute with, and one Markdown file to read."""
    joined = pd.concat(tables, names=[key]).droplevel(1)
    joined.to_csv(path.with_suffix(".csv"))
    sections = [f"# {preface}", *(markdown(*titled) for titled in tables.items())]
    path.with_suffix(".md").write_text("\n".join(sections), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/reproduce_papers"), help="folder")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    tables = {}
    for name, paper in PAPERS.items():
        tables[name] = table = pd.DataFrame(paper.rows())
        figure = paper.figure()
        figure.suptitle(f"Redrawn from the equations of {paper.SOURCE}", fontweight="bold")
        figure.savefig(args.out / f"{name}.png", dpi=200)
        plt.close(figure)
        agree, close, differ = ((table.verdict == verdict).sum() for verdict in compare.VERDICTS)
        print(
            f"{name}, {paper.SOURCE}: of {len(table)} items {agree} agree, "
            f"{close} are one off in the last digit, {differ} differ."
        )
    save(args.out / "comparison", "paper", tables, compare.PREFACE)

    tables = reconstruction.tables()
    save(args.out / "reconstruction", "table", tables, reconstruction.PREFACE)
    members = pd.concat(tables)
    print(f"Our reconstructed models: stable in {members.stable.sum()} of {len(members)} cases.")
    print(f"Tables and figures: {args.out} (start with comparison.md)")


if __name__ == "__main__":
    main()
