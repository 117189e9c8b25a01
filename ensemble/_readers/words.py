"""What a column's name says about its role. Names are compared without case, accents or unit."""

import re
import unicodedata


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# English, Indonesian and the larger European languages.
_PARTS = {
    "year": _set("year years yr yy yyyy tahun thn jahr annee ano anno jaar rok год"),
    "month": _set("month months yearmonth bulan bln monat mois mes mese maand месяц"),
    "week": _set("week weeks wk epiweek yearweek minggu pekan woche semaine semana"),
    "day": _set("day days hari tag tage jour jours dia dias giorno dag dzien день сутки"),
    "doy": _set("doy"),
    "hour": _set("hour hours hr hrs jam stunde heure hora"),
    "minute": _set("minute minutes menit"),
    "second": _set("second seconds detik"),
}
_DATE = _set("date dates datetime timestamp tanggal tgl datum fecha дата")
_TIME = _DATE.union(*_PARTS.values()) | _set(
    "time times waktu zeit temps tiempo tempo tijd tid cas czas время timepoint"
)
# These name a part of a time too, but alone they are not enough to make a column the time.
_PART_OF = {word: part for part, names in _PARTS.items() for word in names} | {
    word: part
    for part, names in {
        "season": "season musim saison temporada",
        "quarter": "quarter qtr yearquarter kuartal triwulan quartal trimestre",
        "month": "mo mon monthyear",
        "week": "kw woy weekyear",
        "doy": "dayyear yearday yday jday julian julianday",
        "day": "dd dy da daymonth",
        "hour": "hh hourday",
        "minute": "min mins mn",
        "second": "sec secs ss",
    }.items()
    for word in names.split()
}
_QUALIFIER = re.compile(
    r"^(iso|mmwr|epi(demiological)?|calendar|sampl(e|ing)|survey|obs)|(no|nr|num|number|utc)$"
)
_SYMBOLS = {"y": "year", "d": "day", "h": "hour", "s": "second", "ms": "millisecond"}
_CLOCK = _set("time timeofday localtime timelocal starttime clock uhrzeit")
PERIOD = _set("period biweek fortnight dekad decad pentad semester trimester half halfyear")
FORMAT_FIELD = re.compile(r"yyyy|yy?|mm?|d{1,3}|ww|q|hh?|ss")
_FORMAT = re.compile(rf"(?<![a-z])(?:(?:{FORMAT_FIELD.pattern})[-/.:_ ]?){{2,}}(?<=\w)(?![a-z])")
# Each of these may also name a measurement, so they count only where nothing better does.
_MAYBE_TIME = _set("t d h min sec age umur generation gen step period")

SPECIES = _set(
    "species spesies jenis sp spp taxon taxa organism variable variabel var series state name "
    "names key population compartment art espece especie specie soort"
)
_NOTE = _set("note notes comment comments remark remarks catatan keterangan flag observer")
_LABEL = _NOTE | _set(
    "treatment perlakuan site lokasi location station stasiun plot replicate rep ulangan "
    "experiment trial run block tank flask sample id code condition unit units"
)
_SUMMARY = _set(
    "total totals grandtotal subtotal sum mean average jumlah ratarata rerata summe gesamt"
)
ROW_NUMBER = _set("no nr nomor index row rownames id unnamed")

# No single letters: n, m and g name series more often than units.
_UNIT_WORDS = _set(
    "min sec mg kg ton ml cm mm km ha 1000s ind indiv individuals individu cells ekor count "
    "counts number numbers thousands millions pelts percent ppm unit units text"
)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


def without_unit(name: str) -> str:
    return _BRACKETS.sub(" ", name).strip()


def words(name: str) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(name))
    text = unicodedata.normalize("NFKD", text.lower())
    return re.findall(r"[^\W\d_]+", "".join(c for c in text if not unicodedata.combining(c)))


def is_among(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether the name is one word of the vocabulary. 'Hari ke-' counts as 'hari'."""
    return "".join(word for word in words(name) if word != "ke") in vocabulary


def is_time(name: str) -> bool:
    bare = without_unit(name)
    is_format = bare[:2].lower() in ("yy", "hh") and bool(time_format(bare))
    return bare == "t" or is_among(name, _TIME) or is_format


def is_date(name: str) -> bool:
    return not _DATE.isdisjoint(words(name))


def is_clock(name: str) -> bool:
    """Whether the name suits the time of day, as 'local time' does and 'handling time' does not."""
    return is_time(name) or _QUALIFIER.sub("", "".join(words(name))) in _CLOCK


def is_summary(label: str) -> bool:
    """Whether the label is like 'Total', 'Grand total' or 'Mean'."""
    return is_among(label, _SUMMARY)


def is_note(name: str) -> bool:
    return not _NOTE.isdisjoint(words(name))


def time_part(name: str) -> str:
    """'week' for a name like 'MMWR week' or 'week of year', and so on; or else ''."""
    text = "".join(word for word in words(name) if word not in ("ke", "of", "the"))
    return _PART_OF.get(text) or _PART_OF.get(_QUALIFIER.sub("", text).replace("of", ""), "")


def time_unit(name: str) -> str:
    """The unit that a time column's name gives, as 'Time [s]', 'time_h' and 'Day' do; or ''."""
    inside = [text[1:-1] for text in _BRACKETS.findall(name) if not time_format(text)]
    spare = [word for text in (*inside, name) for word in words(text) if word != "t"]
    for text in (
        *inside,
        name,
        *([] if (is_date(name) and not inside) or "of" in spare else spare),
    ):
        if part := time_part(text) or _SYMBOLS.get(text.strip().lower()):
            return "days" if part == "doy" else part + "s"
    return ""


def time_format(name: str) -> str:
    """The format in a name like 'Date (DD/MM/YY)' or 'hhmm', in lower case; or ''."""
    text = re.sub(r"\bm(in)?:s(ec)?\b", "mm:ss", name.lower().replace("aaaa", "yyyy"))
    # The usual shapes cover days before a clock, and a clock after a date.
    text = re.sub(r"(?<=\()d+[.: ](?=h)|(?<=[-/.dy][dy])[ t]h+:.*", "", text)
    match = _FORMAT.search(text)
    named = match[0].strip("_") if match else ""
    letters = "".join(field[0] for field in FORMAT_FIELD.findall(named))
    is_known = re.fullmatch(r"(y[mwqd]|[mwq]y|ymd|dmy|mdy|ydm|md|dm)(h|hm|hms)?|hms?|ms", letters)
    return named if is_known and len(named) > 3 and "mmm" not in named else ""


def may_be_time(name: str) -> bool:
    """Whether the name is like 'time', 'T', 'sampling date' or 'time_h', but not 'eggs/day'."""
    parts = words(name)
    if not parts or "per" in parts or ("/" in without_unit(name) and parts[0] not in _TIME):
        return False
    if time_part(name) in ("season", "quarter", "week", "doy") or "yy" in time_format(name):
        return True
    return parts[0] in _TIME or parts[-1] in _TIME or is_among(name, _MAYBE_TIME) or is_time(name)


def is_label(name: str) -> bool:
    """Whether the name is like 'Treatment', 'plot no' or 'field notes'."""
    parts = [word for word in words(name) if word not in ("no", "nr", "number", "name")]
    return bool(parts) and parts[-1] in _LABEL


def is_unit(text: str) -> bool:
    """Whether the text is like '(days)', 'mg/l' or 'thousands'."""
    bare = "" if time_format(text) else without_unit(text)
    return bare in _UNIT_WORDS or not bare or bool(re.search(r"[/%#°µμ^²³]|^-$|\bper\b", bare))
