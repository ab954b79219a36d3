import contextlib
import csv
import gzip
import io

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from clsebayes.data.files.reading import read_table
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import ClseBayesError, DataError

quick = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
numbers = st.one_of(
    st.none(),
    st.integers(-(10**7), 10**7),
    st.integers(-(10**7), 10**7).map(lambda each: each / 1000),
    st.floats(-1e12, 1e12),
)
labels = st.sampled_from(
    ["north", "São Paulo", "a, b", 'the "old" one', "x;y", "two\nlines", "Site 1"]
)
MARKS = [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")]


@quick
@given(
    rows=st.lists(st.tuples(labels, numbers, numbers), min_size=3, max_size=12),
    delimiter=st.sampled_from(",;\t "),
    marks=st.sampled_from(MARKS),
    absent=st.sampled_from(["NA", "NaN", "n/a", ".", "#N/A"]),
    preamble=st.sampled_from(
        ["", "Survey of 2024\n\n", "# made by a script\n", "Birds, by year\n"]
    ),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newest_first=st.booleans(),
    packed=st.booleans(),
)
def test_tables_read_back_the_same(
    rows, delimiter, marks, absent, preamble, line_end, encoding, quoting, newest_first, packed
):
    decimal, thousands = marks
    # Such a file passes for comma-separated, with the title as its header.
    assume(not (delimiter == " " and "," in preamble and "," in marks))

    def written(value):
        return absent if value is None else f"{value:,}".translate({46: decimal, 44: thousands})

    body = [[1990 + at, site, written(x), written(y)] for at, (site, x, y) in enumerate(rows)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([["Year", "site", "Größe (cm)", "y"], *(body[::-1] if newest_first else body)])
    content = (preamble + text.getvalue()).replace("\n", line_end).encode(encoding)
    content = gzip.compress(content) if packed else content

    def observe(**options):
        table = read_table(content, **options)
        return as_observations(table, responses=["y"], covariates=["Größe (cm)"])

    try:
        found = observe()
    except DataError as error:
        found = observe(decimal=decimal) if "could be" in str(error) else None
        if found is None:
            raise
    expected = np.array([row[1:] for row in rows], dtype=float)
    if thousands == "." and not any("," in cell for row in body for cell in row[2:]):
        # With no decimal comma anywhere, nothing in the file need mark 1.234 as thousands.
        found = observe(decimal=",")
    assert_array_equal(found.columns["Größe (cm)"][0], expected[:, 0])
    assert_array_equal(found.columns["y"][0], expected[:, 1])
    assert_array_equal(found.step, np.arange(len(rows)))


@quick
@given(
    start=st.dates(pd.Timestamp("1900-01-01").date(), pd.Timestamp("2030-01-01").date()),
    frequency=st.sampled_from(["D", "W", "MS", "ME", "BME", "QS", "QE", "YS", "YE"]),
    spelling=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
    ),
    lost=st.sets(st.integers(8, 38), max_size=6),
)
def test_dates_give_the_steps_of_their_frequency(start, frequency, spelling, lost):
    steps = np.setdiff1d(np.arange(40), list(lost))
    dates = pd.date_range(start, periods=40, freq=frequency)[steps]
    content = pd.DataFrame({"date": dates.strftime(spelling), "y": steps}).to_csv(index=False)
    table = read_table(content.encode(), dayfirst=spelling.startswith("%d"))
    assert_array_equal(as_observations(table, responses=["y"]).step, steps)


PIECES = [
    "1",
    "2",
    "0.5",
    "1,234",
    "y",
    "t",
    "date",
    "NA",
    "Total",
    "2024-01-01",
    "1/2/2024",
    "9:30",
]
PIECES += ["é", "1e999", "9" * 25, "---", "%", *',;\t |"#-', *["\n"] * 6, *[","] * 3]


@settings(quick, max_examples=400)
@given(
    st.one_of(
        st.binary(max_size=60),
        st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode),
    )
)
def test_any_file_is_read_or_refused_with_our_own_error(content):
    with contextlib.suppress(ClseBayesError):
        found = as_observations(read_table(content), responses=["y"])
        assert found.columns["y"].shape == (1, len(found.step))
        assert (np.diff(found.step) > 0).all()
