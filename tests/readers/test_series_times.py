"""read_series on the ways in which people write time. Here | ends a line."""

import datetime
import random
import warnings

import openpyxl
import pytest

import ensemble as en


@pytest.fixture
def read(tmp_path):
    def read(text, /, **options):
        path = tmp_path / "data"
        path.write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return en.read_series(path, **options)

    return read


def counted(text):
    """The table with a last column `n` that numbers its rows."""
    header, *rows = text.split("|")
    return "|".join([f"{header},n", *(f"{row},{i}" for i, row in enumerate(rows))])


DATED = [
    ("week|201951|201952|202001", "2019-12-16", [0, 7, 14]),
    ("week|201901|201903", "2018-12-31", [0, 14]),
    ("week|2019-07|2019-08", "2019-02-11", [0, 7]),
    ("time|201952|202001", "2019-12-23", [0, 7]),
    ("time|201912|202001", "2019-12-01", [0, 31]),
    ("epiweek|201452|201453|201501", "2014-12-21", [0, 7, 14]),
    ("when|2020W53|2021-W01|2021-W01-3", "2020-12-28", [0, 7, 9]),
    ("period|2019Q4|2020-Q1", "2019-10-01", [0, 92]),
    ("period|2019M12|2020M01", "2019-12-01", [0, 31]),
    ("date|2019365|2020001", "2019-12-31", [0, 1]),
    ("time|2019013118|2019020100", "2019-01-31", [0, 0.25]),
    ("YYYYMM|201901|201902", "2019-01-01", [0, 31]),
    ("date (YYMMDD)|991231|101", "1999-12-31", [0, 1]),
    ("date (yy/mm/dd)|12/01/15|12/02/16", "2012-01-15", [0, 32]),
    ("Date (dd/mm/yyyy hh:mm)|01/02/2024 0:00|02/02/2024 12:00", "2024-02-01", [0, 1.5]),
    ("Date (MM/DD/YY)|01/02/24|01/03/24", "2024-01-02", [0, 1]),
    ("Date (dd/mm/yyyy)|2024-01-02|2024-01-05", "2024-01-02", [0, 3]),
    ("time (yyyy.mm)|2019.09|2019.1", "2019-09-01", [0, 30]),
    ("year,week|2019,52|2020,1", "2019-12-23", [0, 7]),
    ("YEAR,WEEK|2015,52|2016,1", "2015-12-27", [0, 7]),
    ("ISO_YEAR,ISO_WEEK|2015,52|2016,1", "2015-12-21", [0, 14]),
    ("year,month,week|2019,12,W52|2020,1,W01", "2019-12-23", [0, 7]),
    ("Year,Day of year|2020,366|2021,1.5", "2020-12-31", [0, 1.5]),
    ("year,day|2019,300|2020,10", "2019-10-27", [0, 75]),
    ("YEAR,WEEK,AGE 0-4,AGE 65|2019,52,1,2|2020,1,3,1", "2019-12-23", [0, 7]),
    ("year,month,day,min,max|2019,1,1,3,9|2019,1,2,4,9", "2019-01-01", [0, 1]),
    ("month (MM/YY)|12/99|01/00", "1999-12-01", [0, 31]),
    ("week|201952.0|202001.0", "2019-12-23", [0, 7]),
    ("week|2019 52|2020 01", "2019-12-23", [0, 7]),
    ("year,quarter|2019,4|2020,1", "2019-10-01", [0, 92]),
    ("date,hour|2019-01-14,0|2019-01-14,24|2019-01-15,6", "2019-01-14", [0, 1, 1.25]),
    ("date,time (hhmm)|20190114,0|20190115,600", "2019-01-14", [0, 1.25]),
    ("YYYY,MM,DD,hh,mm|2019,12,31,22,30|2020,1,1,1,30", "2019-12-31", [0, 0.125]),
]


@pytest.mark.parametrize(("text", "origin", "times"), DATED)
def test_calendar_times_become_days(read, text, origin, times):
    data = read(counted(text))
    assert data.n.to_dict() == {time: i for i, time in enumerate(times)}
    assert (data.attrs["time_origin"][:10], data.attrs["time_unit"]) == (origin, "days")


@pytest.mark.parametrize(
    ("text", "unit", "times"),
    [
        ("season|1998/99|1999/00|2000/01", "years", [1998, 1999, 2000]),
        ("season|1997/8|1998/9", "years", [1997, 1998]),
        ("year|1900-01|1901-02", "years", [1900, 1901]),
        ("winter|1998/1999|2001/2002", "years", [1998, 2001]),
        ("year,week|2019,5|2019,6", "weeks", [5, 6]),
        ("day,hour|1,6|1,18|2,6", "days", [1.25, 1.75, 2.25]),
        ("day,time|0,0:00|1,24:00|2,48:00", "days", [0, 1, 2]),
        ("Time [s]|200001|200002", "seconds", [200001, 200002]),
        ("Date (days since 1900)|40000|40001", "days", [40000, 40001]),
        ("Time (mm:ss)|0:30|61:30", "minutes", [0.5, 61.5]),
        ("Time (hh.mm)|8.3|9", "hours", [8.5, 9]),
        ("Time|23:45:00|1.00:00:00|1:00:15:00|1 day 0:30:00", "hours", [23.75, 24, 24.25, 24.5]),
        ("year|2003|2002|2001", "years", [2001, 2002, 2003]),
        ("year|2019.9|2020.0|2020.1|2020.2", "years", [2019.9, 2020, 2020.1, 2020.2]),
        ("year|2019.25|2019.5|2020.25", "years", [2019.25, 2019.5, 2020.25]),
        ("site,week|A,1|A,2|B,1|B,2", "weeks", [1, 1, 2, 2]),
        ("dose,day|1,2|1,4|5,2|5,4", "days", [2, 2, 4, 4]),
        ("flask,time|a,0:00|a,1:00|b,0:00|b,1:00", "hours", [0, 0, 1, 1]),
    ],
)
def test_other_times_keep_their_unit(read, text, unit, times):
    data = read(counted(text))
    assert (list(data.index), data.attrs["time_unit"]) == (times, unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week|51|52|1|2", "Line 4.*'1'.*back from '52'.*year"),
        ("week|2|1|52|51", "wrapped"),
        ("year|98|99|00|01", "'00'.*in full"),
        ("day|30|31|1", "wrapped"),
        ("site,month|A,12|B,12|A,1|B,1", "wrapped"),
        ("phase,week|a,51|a,52|b,1|b,2", "wrapped"),
        ("time|11:00|12:00|1:00", "'1:00'.*midnight"),
        ("week|201952|201953|202001", "'201953'.*neither ISO nor MMWR"),
        ("date|200130|200131|200201", "'200130'.*YYMMDD"),
        ("date|20190130|20190132|20190201", "'20190132'"),
        ("date|2001-02|2002-03", "seasons or months"),
        ("season|1998/99|1999/01|2000/01", "'1999/01'"),
        ("date (dd.mm)|30.01|01.02", "without a year"),
        ("time (hhmm)|830|875", "'875'.*hhmm"),
        ("year,doy|2019,366|2020,1", "no day 366"),
        ("year,season|2019,wet|2019,dry", r"'wet'.*text=\['season'\]"),
        ("year,week|2019,51|,52|2020,1", "Line 3.*no time"),
        ("date,hours|2019-01-14,10|2019-01-15,3|2019-01-16,4", "Several columns"),
    ],
)
def test_a_time_that_cannot_be_known_is_refused(read, text, message):
    with pytest.raises(en.InputError, match=message):
        read(counted(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t|51|52|1", "goes back from '52'"),
        ("month|1|6|12|1|6|12", "goes back"),
        ("hour|0|6|12|18|0|6", "goes back"),
        ("year|1990|1991|1929|1993", "'1929'"),
        ("year,week|2018,51|2018,52|2018,1|2019,51", "'2018 1'"),
        ("year,week|2014,30|2015,31|2016,30", "ISO and MMWR"),
        ("year,period|2019,1|2019,2|2020,1", "differ in 'period'"),
        ("year,Q|2019,1|2019,2|2020,1", "differ in 'Q'"),
        ("date|200101|200102", "as a month"),
        ("week|2019.52|2020.01", "one number"),
        ("yr,month|99,12|0,1", "two digits"),
        ("time|201901|201902", "plain number"),
        ("date|981231|990101", "one number"),
        ("time|830|845|900|915", "one number"),
        ("time|2019.11|2019.12|2020.01|2020.02", "one number"),
        ("year|2019.1|2019.2|2019.9|2019.10|2019.11", "one number"),
        ("year|2019.01|2019.02|2019.03", "one number"),
        ("year|2019.1|2019.2|2020.1|2020.2", "one number"),
        ("day|19364|19365|20001|20002", "one number"),
        ("date|20365|20366|21001|21002", "one number"),
        ("time (min)|0:30|1:00", "1 hours"),
        ("age (yr BP)|100|200", "backwards"),
        ("year,Jan,Feb,Mar,Apr|1990,1,2,3,4", "months of one"),
    ],
)
def test_a_doubtful_time_warns(read, text, message):
    with pytest.warns(en.EnsembleWarning, match=message):
        read(counted(text))


def test_labels_before_a_row_of_times_are_checked_like_any_others(read):
    head = "species,area,1990,1991\n"
    data = read(head + "Räuber,IV,1,2\nRa\u0308uber,VI,3,4\n")
    assert list(data.columns) == ["IV", "VI"]
    with pytest.warns(en.EnsembleWarning, match="both 'hake' and 'HAKE'"):
        read(head + "hake,IV,1,2\nHAKE,VI,3,4\n")
    with pytest.warns(en.EnsembleWarning, match="only row"):
        read(head)


def test_options_settle_a_time(read):
    text = counted("year,week|2019,51|2019,52|2020,1")
    with pytest.warns(en.EnsembleWarning, match="differ in 'week'"):
        read(text, time="year")
    assert list(read(text, text=["week"], long=False).index) == [2019, 2019, 2020]
    assert list(read(text, time="date (year, week)").index) == [0, 7, 14]
    assert list(read(counted("t|201901|201902"), names=["t (YYYYWW)", "n"]).index) == [0, 7]
    assert read(counted("date (dd/mm/yy)|01/02/24|01/03/24"), dayfirst=False).index[1] == 1


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("2019,winter|2019,Spring|2019,fall|2020,winter", [0, 90, 273, 365]),
        ("2019,summer|2019,winter|2020,summer", [0, 184, 366]),
    ],
)
def test_winter_lies_where_the_file_lists_it(read, text, times):
    with pytest.warns(en.EnsembleWarning, match="seasons.*were dated"):
        data = read(counted("year,season|" + text))
    assert data.n.to_dict() == {time: i for i, time in enumerate(times)}


def test_a_row_of_units_counts_as_header(read):
    assert list(read("date,n|mm/dd/yy,ind/ml|01/02/24,1|01/03/24,2").index) == [0, 1]
    with pytest.raises(en.InputError, match="differ in unit"):
        read("time,a,time,b|h,mg/l,min,mg/l|0,1,0,1|1,2,60,2")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "Province,Country,Lat,1/22/20,1/24/20|,A,3.5,1,2|North,B,4.5,3,4|South,B,5.5,5,6",
            {"A": {0: 1, 2: 2}, "North, B": {0: 3, 2: 4}, "South, B": {0: 5, 2: 6}},
        ),
        (
            "Source,WDI,||Name,Code,1990 [YR1990],1991 [YR1991],|Day,D,1,2,|HR,H,3,4,",
            {"Day": {1990: 1, 1991: 2}, "HR": {1990: 3, 1991: 4}},
        ),
        (
            "Species,Unit,1999/00,1998/99|cod,t,1,2|hake,t,3,4|Source: logbooks",
            {"cod": {1998: 2, 1999: 1}, "hake": {1998: 4, 1999: 3}},
        ),
        (
            "Mode,,OD,|Cycle Nr.,1,2,3|Time [s],0,600,|A1,0.1,0.2,||End Time:,10:00,,",
            {"Cycle Nr.": {0: 1, 600: 2}, "A1": {0: 0.1, 600: 0.2}},
        ),
        ("Time,A1,A2|0:30:00,1,2|0:00:00,0.0,|0:00:00", {"A1": {0.5: 1}, "A2": {0.5: 2}}),
        ("Read,Time,A1|1,0:30:00,5|2,0:00:00,", {"Read": {0.5: 1}, "A1": {0.5: 5}}),
        ("Country,Code,1990,1991|,,kg,kg|A,a,1,2", {"A": {1990: 1, 1991: 2}}),
        ("Well,Content,0 h,1.5 h|A1,x,1,2", {"A1": {0: 1, 1.5: 2}}),
        ("Plant,Day 0,Day 7|a,1,2|b,3,4", {"a": {0: 1, 7: 2}, "b": {0: 3, 7: 4}}),
        ("site,day,1990,1991|A,0,1,2", {"site": {0: "A"}, "1990": {0: 1}, "1991": {0: 2}}),
        ("site,year,n|A,1990,1991", {"site": {1990: "A"}, "n": {1990: 1991}}),
    ],
)
def test_layouts(read, text, expected):
    assert read(text).to_dict() == expected


def test_doubtful_times_along_a_row_warn(read):
    with pytest.warns(en.EnsembleWarning, match="taken for the times"):
        assert read("plot,treatment,0,7|1,a,1,2|2,b,3,4").b.to_dict() == {0: 3, 7: 4}
    with pytest.warns(en.EnsembleWarning, match="'Total'"):
        assert read("Country,Y1990,Y1991,Total|A,1,2,3").A.to_dict() == {1990: 1, 1991: 2}


def test_a_workbook_clock_that_passes_a_day(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Time", "A1"], [0.75, 1], [1.25, 2], [2.5, 3]]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "plate.xlsx")
    assert list(en.read_series(tmp_path / "plate.xlsx").index) == [18, 30, 60]


@pytest.mark.parametrize("code", ["-99.9", "999.99", "9999", "99", "-9.99", "-8888", "-1", "1e+20"])
def test_a_repeated_code_warns(read, code):
    text = f"t,n|0,5.1|1,{code}|2,7.3|3,{code}|4,6.2"
    with pytest.warns(en.EnsembleWarning, match="Line 3") as seen:
        read(text)
    assert f"missing=[{code}]" in str(seen[0].message)
    assert read(text, missing=[float(code)]).n.isna().sum() == 2


@pytest.mark.parametrize("values", ["90 99 95 99", "1 10 99 500", "1013 999.9 990", "-1 0 1 -1"])
def test_ordinary_values_are_no_codes(read, values):
    read("t,n|" + "|".join(f"{t},{value}" for t, value in enumerate(values.split())))


WHOLE = {
    "week": "%G-W%V", "iso week": "%G%V", "ISO year,ISO week": "%G,%V", "year,doy": "%Y,%j",
    "date": "%Y%m%d", "date (ddmmyyyy)": "%d%m%Y", "day,month,year": "%d,%b,%Y", "time": "%Y%j",
}  # fmt: skip
PARTIAL = {"week": "%V", "month": "%m", "doy": "%j", "year": "%y", "day": "%d", "date": "%y%m%d"}


@pytest.mark.parametrize("seed", range(25))
def test_random_mondays_keep_their_order_or_the_reader_speaks(read, seed):
    rng = random.Random(seed)
    start = datetime.date(1999, 12, 6) + datetime.timedelta(weeks=rng.choice([0, 52 * seed]))
    days = sorted(7 * week for week in [0, 60, *rng.sample(range(1, 60), rng.randint(12, 40))])

    def written(header, form):
        rows = (f"{start + datetime.timedelta(day):{form}}" for day in days)
        return read(counted("|".join([header, *rows])))

    for header, form in WHOLE.items():
        assert written(header, form).n.to_dict() == {d - days[0]: i for i, d in enumerate(days)}
    for header, form in PARTIAL.items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", en.EnsembleWarning)
            try:
                assert written(header, form).n.is_monotonic_increasing
            except (en.InputError, en.EnsembleWarning):
                continue


def test_doubtful_hours_and_units_are_pointed_out(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("well,0 min,30 min,1 h\nA,1,2,3\nB,2,3,4\n")
    with pytest.raises(en.InputError, match="differ in unit"):
        en.read_series(path)
    for text, message in [
        ("mouse,Baseline,Day 1,Day 3\nA,1.5,2,3\nB,2.5,3,4\n", "'Baseline' was taken for a label"),
        ("date,hour,x\n2020-01-01,0,1\n2020-01-01,12,2\n2020-01-02,24,3\n", "from 0 to 24"),
    ]:
        path.write_text(text)
        with pytest.warns(en.EnsembleWarning, match=message):
            en.read_series(path)


@pytest.mark.parametrize(
    "text, message",
    [
        (counted("year|2019.1|2020.1|2021.1"), "parts of a date"),
        (counted("year|2019.1|2019.4|2019.7|2019.10|2020.1"), "parts of a date"),
        (counted("year|2019.0|2019.1|2019.2|2019.3|2020.0"), "parts of a date"),
        (counted("day|19100|19150|19230|20110|20170"), "parts of a date"),
        (counted("day|360|364|20001|20005"), "parts of a date"),
        ("day,n|0,1|1,2|2,4|3,8|0,16|1,32|2,64|3,128", "Line 6.*starts again"),
        ("time,n|3,8|2,4|1,2|0,1|3,1|2,3|1,6|0,9", "Line 6.*starts again"),
        ("Species,1990,1991|cod,5,6|hake,1,1|Total,6,7", "Line 4.*summary"),
        ("Species,Area,1990,1991|cod,IV,5,6|cod,VI,2,3|Grand total,,7,9", "Line 4.*summary"),
        ("year,site,n|1990,A,1|1990,B,2|1990,Total,3|1991,A,2", "'Total' in 'site'"),
        ("year,species,n|1990,A,1|1990,Sum,1|1991,A,2|1991,Sum,2", "'Sum' in 'species'"),
    ],
)
def test_a_likely_misreading_is_announced(read, text, message):
    with pytest.warns(en.EnsembleWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    "text, options, times",
    [
        (counted("year|2019.5|2020.5"), {}, [2019.5, 2020.5]),
        (counted("year|2019.75|2020|2020.25"), {}, [2019.75, 2020, 2020.25]),
        (counted("day|19100|19600|20110"), {}, [19100, 19600, 20110]),
        (counted("day (YYDDD)|19364|20001"), {}, [0, 2]),
        ("day,n|0,1|1,2|2,8|0,1.1|1,2.2|2,7", {}, [0, 0, 1, 1, 2, 2]),
        ("day,site,n|0,A,1|0,Total,3|1,A,2|1,Total,5", {"where": {"site": "Total"}}, [0, 1]),
        ("day,site,n|0,A,1|0,Total,3", {"text": ["site"]}, [0, 0]),
    ],
)
def test_what_only_resembles_those_is_read_without_a_word(read, text, options, times):
    assert read(text, **options).index.tolist() == times
