"""The engine's messages advise in Python. Here the advice is put in terms of options."""

import re
import shlex
from collections.abc import Collection

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ITEM = rf"{_QUOTED}|-?\w+(?:[.+-]+\w+)*"
_VALUE = rf"[\[({{](?:{_QUOTED}|[^'\"\])}}])*[\])}}]|{_ITEM}"
#: Quoted text is the user's own, and is matched only so that it is passed over.
_KEYWORD = re.compile(rf"(?<!\w)(?:{_QUOTED})|(?<!\S)(?P<name>[a-z_0-9]+)=(?P<value>{_VALUE})?")
#: As in "raise max_steps".
_BARE = re.compile(r"\b([Rr]aise|[Ll]ower|loosen|shorten|give(?= bounds)) (\w+)")

#: Keywords whose option is not simply the same word.
_RENAMED = {"store": "out", "columns": "column", "weights": "weight"}
#: For each pattern: an option that the command must have, and what to say instead.
_PHRASES = {
    r"pass nonnegative=False to Model": ("populations", "pass --no-populations"),
    r"Use interior_equilibrium": ("interior", "Pass --interior"),
    r"Use intervals\(method='profile'\)": ("profile", "Pass --profile"),
    r"time=False": ("steady", "--steady"),
    r"long=False": ("wide", "--wide"),
    r"dayfirst=False": ("dayfirst", "--monthfirst"),
    r"with dict\(list\(data\.groupby\((.*?)\)\)\)": ("by", r"with --by \1"),
    r"Select one kind,": ("where", "Select one kind with --where,"),
    r"pass \(data, \{(.*?): value\}\) for each experiment": ("by", r"pass --by \1"),
    r" Use np\.unique\(t\)\.": ("t", ""),
    r" Use sample\(\)\.": ("vary", " Give fewer values."),
    r"(?<=[Rr]epeat the )(original )?call": ("out", r"\1command"),
    r"give store= a new path\.": ("force", "give --out a new path, or pass --force to replace it."),
}


def reworded(message: str, options: Collection[str]) -> str:
    """`message`, with `rows=(1, 9)` as `--rows 1:9` and so on, for a command's `options`."""
    for pattern, (needed, replacement) in _PHRASES.items():
        if needed in options:
            message = re.sub(pattern, replacement, message)

    def replace(match: re.Match[str]) -> str:
        name = _RENAMED.get(match["name"], match["name"])
        return _as_option(name, match["value"] or "") if name in options else match[0]

    def as_flag(match: re.Match[str]) -> str:
        return f"{match[1]} {_as_option(match[2], '')}" if match[2] in options else match[0]

    return _BARE.sub(as_flag, _KEYWORD.sub(replace, message))


def _as_option(name: str, value: str) -> str:
    flag = f"--{name.replace('_', '-')}"
    items = [_plain(item) for item in re.findall(_ITEM, value)]
    if value in ("", "True"):
        return flag
    if value.startswith("{"):
        items = [f"{key}={item}" for key, item in zip(items[::2], items[1::2])]
    elif value.startswith("("):
        items = [(":" if name == "rows" else ",").join(items)]
    return " ".join(f"{flag} {shlex.quote(item)}" for item in items) or flag


def _plain(item: str) -> str:
    if item[0] in "'\"":
        return re.sub(r"\\(['\\])", r"\1", item[1:-1])
    return {"None": "", "first": "FIRST", "last": "LAST"}.get(item, item)
