"""What a column's name says about its role. Names are compared without case, accents or unit."""

import re
import unicodedata


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# English, Indonesian and the larger European languages.
YEAR = _set("year years yr tahun thn jahr annee ano anno jaar rok год")
MONTH = _set("month months bulan bln monat mois mes mese maand месяц")
DAY = _set("day days hari tag tage jour jours dia dias giorno dag dzien день сутки")
DATE = _set("date dates datetime timestamp tanggal tgl datum fecha дата")
_TIME = (YEAR | MONTH | DAY | DATE) | _set(
    "time times waktu zeit temps tiempo tempo tijd tid cas czas время week weeks minggu pekan "
    "woche semaine semana hour hours hr hrs jam stunde heure hora minute minutes menit second "
    "seconds detik doy timepoint"
)
# Each of these may also name a measurement, so they count only where nothing better does.
_MAYBE_TIME = _set("t d h min sec age umur generation gen step period")

SPECIES = _set(
    "species spesies jenis sp spp taxon taxa organism variable variabel var series state name "
    "names key population compartment art espece especie specie soort"
)
_LABEL = _set(
    "treatment perlakuan site lokasi location station stasiun plot replicate rep ulangan "
    "experiment trial run block tank flask sample id code note notes comment comments remark "
    "remarks catatan keterangan flag observer condition unit units"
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
    return without_unit(name) == "t" or is_among(name, _TIME)


def may_be_time(name: str) -> bool:
    """Whether the name is like 'time', 'T', 'sampling date' or 'time_h', but not 'eggs/day'."""
    parts = words(name)
    if not parts or "per" in parts or ("/" in without_unit(name) and parts[0] not in _TIME):
        return False
    return parts[0] in _TIME or parts[-1] in _TIME or is_among(name, _MAYBE_TIME)


def is_label(name: str) -> bool:
    """Whether the name is like 'Treatment', 'plot no' or 'field notes'."""
    parts = [word for word in words(name) if word not in ("no", "nr", "number", "name")]
    return bool(parts) and parts[-1] in _LABEL


def is_unit(text: str) -> bool:
    """Whether the text is like '(days)', 'mg/l' or 'thousands'."""
    bare = without_unit(text)
    return bare in _UNIT_WORDS or not bare or bool(re.search(r"[/%#°µμ^²³]|^-$|\bper\b", bare))
