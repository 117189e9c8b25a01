"""Checks that sorting by time keeps the meaning of the rows."""

import numpy as np
import pandas as pd

from ensemble._core.errors import InputError
from ensemble._core.hints import keyword
from ensemble._core.types import Floats
from ensemble._readers import words
from ensemble._readers.series import dates
from ensemble._readers.series.cells import ROWS, Column, Reading

# For each unit that may start again: its highest value, and the lowest first value that makes a
# place in the calendar likelier than a count from the start of a study.
_CYCLES = {
    "years": (99, 50), "seasons": (4, 1), "quarters": (4, 1), "months": (12, 1), "weeks": (53, 1),
    "days": (366, 2), "hours": (24, 2), "minutes": (60, 2),
}  # fmt: skip
_LAST_OF_CYCLE = (12, 28, 29, 30, 31, 52, 53, 365, 366)
#: Rows of one time are unlike if they vary by more than this share of the series' variance.
_UNEXPLAINED = 0.5


def check_order(
    column: Column,
    times: Floats,
    table: pd.DataFrame,
    others: list[Column],
    after: Column,
    reading: Reading,
) -> None:
    """Refuse or warn where the time goes back, or repeats, among rows with the same labels.

    `others` are the columns of `table` that the user has not declared to be labels, and `after` is
    the column that follows the time.
    """
    finer = [c.name for c in others if _tells_time(c, reading)]
    is_calendar = "time_origin" in reading.attrs or np.nanmin(times, initial=np.inf) > 1500
    if is_calendar and after in others[:-1] and _counts_within(table[after.name], times):
        finer.append(after.name)
    values = table.select_dtypes(float).drop(columns=finer, errors="ignore")
    rows = np.flatnonzero(~np.isnan(times) & values.notna().any(axis=1).to_numpy())
    is_restart = np.diff(times) < 0
    keys = [
        name
        for name, cells in table.drop(columns=finer).items()
        if name not in values or words.is_label(name) or _is_setting(cells.to_numpy(), is_restart)
        if 2 * cells.nunique() <= len(table) + 1 and not words.is_note(name)
    ]
    labels = [np.zeros(len(table)), *(table[name].to_numpy() for name in keys)]
    group = table.groupby(labels, dropna=False, sort=False).ngroup().to_numpy()
    for name in finer:
        if (table[name].groupby([group, times]).nunique() > 1).any():
            reading.warnings.insert(
                0,
                f"Rows with the same time in {column.name!r} differ in {name!r}, yet count as "
                "replicates. Write whole dates, choose another "
                + keyword("time", ...)
                + " or none, or pass "
                + keyword("text", [name])
                + " if this is meant.",
            )
    is_clock = "time_origin" not in reading.attrs and reading.mostly(column, dates.is_clock)
    is_clock = is_clock and column.parts is None
    runs = [rows[places] for places in pd.Series(rows).groupby(group[rows]).indices.values()]
    cycle = _cycle(column, times, reading)
    # A label may happen to change just where the time starts again.
    is_turn = (np.diff(times[rows]) < 0).sum() == 1 and times[rows[-1]] < times[rows[0]]
    if is_turn and (is_clock or cycle[0] > 0):
        runs.append(rows)
    for run in runs:
        if doubt := _doubt(column, times, run, cycle, is_clock):
            reading.warnings.insert(0, doubt)
            return
    series = values.drop(columns=keys, errors="ignore")
    for run in runs:
        if doubt := _unlike_replicates(column, times, run, series):
            reading.warnings.insert(0, doubt)
            return


def _unlike_replicates(
    column: Column, times: Floats, rows: np.ndarray, series: pd.DataFrame
) -> str | None:
    """The warning for rows whose time starts again, if their values do not."""
    run, values = times[rows], series.iloc[rows]
    steps = np.diff(run)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    is_repeat, is_onward = pd.Index(run).duplicated()[1:], direction * steps > 0
    restarts = np.flatnonzero(is_repeat & (direction * steps < 0)) + 1
    # Shuffled rows claim no order, and one stray time is no new series.
    if not restarts.size or is_onward.sum() < 2 * restarts.size or is_repeat.sum() < 2:
        return None
    # Replicates differ less among themselves than the series changes with time.
    if not (values.groupby(run).var().mean() / values.var()).median() > _UNEXPLAINED:
        return None
    return (
        f"{column.at(rows[restarts[0]])}, so the time starts again. The rows were read as "
        "replicates, but their values are not alike. If a new series begins, add a column that "
        "says so, or choose its lines with " + ROWS + ". If it goes on, count on past the end."
    )


def _tells_time(column: Column, reading: Reading) -> bool:
    is_named = words.is_time(column.name) or words.is_among(column.name, words.PERIOD)
    is_written = reading.mostly(column, lambda text: dates.is_date(text) or dates.is_clock(text))
    return is_named or is_written or bool(words.time_part(column.name))


def _counts_within(cells: pd.Series, times: Floats) -> bool:
    """Whether the cells count up within each time, as the weeks of a year do under any name."""
    if cells.dtype != float or words.is_label(str(cells.name)):
        return False
    steps = np.diff(cells)[np.diff(times) == 0]
    return bool(steps.size and 0 < steps.min() == steps.max() and cells.isin(range(367)).all())


def _is_setting(values: Floats, is_restart: np.ndarray) -> bool:
    """Whether the numbers change only where the time starts again, as a dose does; but no year."""
    return not np.diff(values)[~is_restart].any() and not ((values > 1800) & (values < 2100)).all()


def _cycle(column: Column, times: Floats, reading: Reading) -> tuple[float, float]:
    """The entry of `_CYCLES` that the column's name and values fit, if any."""
    highest, lowest = _CYCLES.get(words.time_unit(column.title), (-np.inf, 0))
    if "time_origin" in reading.attrs or not np.nanmax(times, initial=0) <= highest:
        return -np.inf, np.inf
    if words.time_part(column.name) == "doy":
        return highest, 1
    return (31 if highest == 366 and np.nanmax(times, initial=0) <= 31 else highest), lowest


def _doubt(
    column: Column, times: Floats, rows: np.ndarray, cycle: tuple[float, float], is_clock: bool
) -> str | None:
    """The warning for one run of rows, if it needs one. A sure wrap is an error."""
    signs = np.sign(np.diff(times[rows]))
    if not is_clock and (signs < 0).sum() > max((signs > 0).sum(), 1):
        rows = rows[::-1]  # The newest comes first.
    run = times[rows]
    steps = np.diff(run)
    rises = steps[steps > 0]
    usual = float(np.median(rises)) if rises.size else 0.0
    # A step back by less than half the usual step is a slip of the pen, or of a digitiser.
    backs = np.flatnonzero(steps < (0 if is_clock else -usual / 2)) + 1
    if not backs.size:
        return None

    def goes_back(k: int) -> str:
        return f"{column.at(rows[k])}, so the time goes back from {column.text(rows[k - 1])!r}"

    if is_clock:
        raise InputError(
            f"{goes_back(backs[0])}, perhaps at midnight. Add a column of dates, sort the rows if "
            "they are of one day, or end the table before this line with " + ROWS + "."
        )
    fix = "Write dates and years in full, give the year or date a column, or count on past the end"
    k, is_in_order = backs[0], rises.size >= 2 * backs.size
    if (is_in_order or backs.size == 1) and run[k] < run[0] and -steps[k - 1] > cycle[0] / 2 > 0:
        fix += "; or, if they are only out of order, sort the rows."
        raise InputError(f"{goes_back(k)}, as if it wrapped round. {fix}")
    is_whole_cycle = run.max() + usual in (24, 60) or (
        run.min() > 0 and run.max() in _LAST_OF_CYCLE
    )
    if not (is_whole_cycle or run.min() >= cycle[1]):
        # A return to an earlier row's time starts a replicate, and shuffled rows claim no order.
        backs = backs[~pd.Index(run).duplicated()[backs] & is_in_order]
    if not backs.size:
        return None
    return (
        f"{goes_back(backs[0])}, and the rows were sorted. That is wrong if it wraps round. "
        f"{fix}. If a new series begins, name the column that says so with "
        + keyword("text", ...)
        + "."
    )
