"""Files in the shapes of public downloads, with synthetic numbers."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

import pyomo_dp as dp
from pyomo_dp.common import limits

FRED = "DATE,GAS\n2020-01-01,.\n2020-01-02,2.05\n2020-01-03,2.06\n"
USGS = """\
# ---------------------------------- WARNING ----------------------------------------
# Some of these data are "provisional, and subject to revision.
#    TS   parameter     statistic     Description
#    68478       00060     00003     Discharge, cubic feet per second (Mean)
#
agency_cd\tsite_no\tdatetime\t68478_00060_00003\t68478_00060_00003_cd
5s\t15s\t20d\t14n\t10s
USGS\t01234567\t2020-01-01\t210\tA
USGS\t01234567\t2020-01-02\tIce\t
USGS\t01234567\t2020-01-03\t9.50\tA:e
"""
PRICE = "Day-ahead Price [EUR/MWh]"


@pytest.fixture
def read(tmp_path):
    def table(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return dp.read_table(tmp_path / "table.csv", **options)

    return table


def test_fred(read):
    with pytest.raises(dp.ModelError, match=re.escape("missing_values=['.']")):
        read(FRED, missing="keep")
    with pytest.raises(dp.ModelError, match="missing on line 2"):
        read(FRED, missing_values=".")
    np.testing.assert_equal(
        read(FRED, missing="keep", missing_values=".")["GAS"].tolist(), [np.nan, 2.05, 2.06]
    )


@pytest.mark.parametrize("options", [{}, {"comment": "#"}, {"skip_rows": [1, 2, 3, 4, 5, 7]}])
def test_usgs(read, options):
    wanted = {"use_columns": {"flow": "68478_00060_00003"}, "index": "datetime"}
    table = read(USGS, missing_values=["Ice"], missing="keep", **wanted, **options)
    assert (table.index[0], list(table)) == ("2020-01-01", ["flow"])
    np.testing.assert_equal(table["flow"].tolist(), [210, np.nan, 9.5])


def test_entsoe_with_its_long_header_and_its_changes_of_the_clock(read):
    hours = pd.date_range("2020-03-28", "2020-10-27", freq="h", tz="Europe/Berlin")
    clock = hours.tz_localize(None)
    rows = [
        f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{start.hour}.25","EUR"'
        for start, end in zip(clock, clock + pd.Timedelta(hours=1), strict=True)
    ]
    rows.insert(26, '"29.03.2020 02:00 - 29.03.2020 03:00","n/e",""')
    text = "\n".join([f'"MTU (CET/CEST)","{PRICE}","Currency","BZN|DE-LU"', *rows])
    with pytest.raises(dp.ModelError, match="use_columns"):
        read(text)
    table = read(
        text, index="MTU (CET/CEST)", use_columns=[PRICE], missing_values="n/e", missing="keep"
    )
    chains = dp.fit_seasonal_chains(table, 2, "day")
    assert [chain.outcomes.tolist() for chain in chains] == [[hour + 0.25] for hour in range(24)]


def test_a_column_that_is_mostly_markers_is_not_silently_text(read):
    text = "hour,price\na,41.5\nb,40\nc,{0}\nd,{0}\ne,{0}\n"
    with pytest.raises(dp.ModelError, match=re.escape("missing_values=['-']")):
        read(text.format("-"))
    with pytest.warns(dp.ModelWarning, match="mostly 'closed'"):
        read(text.format("closed"))


def test_a_numeric_marker_is_matched_as_a_number(read):
    table = read("day;flow\na;-999,0\nb;2,5\nc;-999\n", missing_values=-999, missing="keep")
    np.testing.assert_equal(table["flow"].tolist(), [np.nan, 2.5, np.nan])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# station: X, units: mm\n# a,b\nday,flow\na,1.5\nb,2.5\n", {}),
        ("day,flow\na,1.5\n% moved, 2 km\nb,2.5\n", {"comment": "%"}),
        ("site,7\nyear,2020\nday,flow\na,1.5\nb,2.5\n", {"skip_rows": 2}),
        ("day,flow\n,m3/s\na,1.5\nb,2.5\nTotal,4\n\n", {"skip_rows": [2, -1]}),
        ("#,flow\n1,1.5\n2,2.5\n", {}),
    ],
)
def test_comments_and_skipped_rows(read, text, options):
    assert read(text, **options)["flow"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "flow,note\n1.5,\n2.5,storm\n",
        "flow,note\n1.5\n2.5,wind, and rain\n",
        'flow,a,b\n1.5,"1,5",3\n2.5,1.25,high\n',
        "x,flow,x,\n1,1.5,$2,7\n1,2.5,$3,8\n",
    ],
)
def test_columns_that_are_not_used_cause_no_refusal(read, text):
    assert read(text, use_columns=["Flow"]).to_dict("list") == {"Flow": [1.5, 2.5]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"use_columns": ["flw"]}, "no column 'flw'. Did you mean 'flow'"),
        ({"use_columns": ["flow"]}, "Line 3 has 4 cell"),  # 2,5 has been split
        ({"use_columns": []}, "must name a column"),
        ({"skip_rows": [0]}, "1 is the first"),
        ({"comment": True}, "what begins a comment"),
        ({"day_first": True}, "names none"),
    ],
)
def test_mistakes(read, options, message):
    with pytest.raises(dp.ModelError, match=message):
        read("day,flow,note\na,1,calm\nb,2,5,storm\n", **options)


def test_a_write_protected_file_is_kept(tmp_path):
    path = tmp_path / "keep.csv"
    path.write_text("precious")
    path.chmod(0o444)
    with pytest.raises(dp.ModelError, match="write-protected"):
        dp.write_table(pd.DataFrame({"a": [1]}), path)
    assert [(own, own.read_text()) for own in tmp_path.iterdir()] == [(path, "precious")]


def test_the_dates_stay_the_index_when_only_values_are_wanted(read):
    text = "DATE,GAS,OIL\n2020-01-02,2020,61\n2020-01-03,2.06,63\n"
    table = read(text, index=True, use_columns=["GAS", "OIL"])
    assert (list(table.index), list(table)) == (["2020-01-02", "2020-01-03"], ["GAS", "OIL"])
    with pytest.raises(dp.ModelError, match="name of a column, or True for the first, not 0"):
        read(text, index=0)


def test_usgs_monthly_means_from_october(read):
    months = pd.date_range("2000-10-01", periods=36, freq="MS")
    text = "agency_cd\tyear_nu\tmonth_nu\tmean_va\n5s\t4s\t2s\t12n\n" + "".join(
        f"USGS\t{date.year}\t{date.month}\t{date.month}.5\n" for date in months
    )
    for table in (
        read(text, index=["year_nu", "month_nu"], use_columns=["mean_va"]),
        read(text, use_columns=["year_nu", "month_nu", "mean_va"]),
    ):
        means = [chain.outcomes[0] for chain in dp.fit_seasonal_chains(table, 1)]
        assert means == [month + 0.5 for month in range(1, 13)]
    with pytest.warns(dp.ModelWarning, match="2000 has only 3 of 12"):
        dp.fit_seasonal_chains(read(text, index="year_nu")["mean_va"], 1, 12)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_notes(content):
    notes = ["README.txt", "data/", "__MACOSX/data/._daily.csv", "terms.pdf"]
    return zipped(dict.fromkeys(notes, "") | {"data/daily.csv": content})


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, with_notes])
@pytest.mark.parametrize("name", ["plain.csv", "plain.xlsx"])
def test_a_compressed_table(tmp_path, pack, name):
    frame = pd.DataFrame({"date": ["2020-01-01", "2020-01-02"], "gas": [2.05, 2.5]})
    dp.write_table(frame, tmp_path / name)
    packed = pack((tmp_path / name).read_bytes())
    (tmp_path / "download").write_bytes(packed)
    assert dp.read_table(tmp_path / "download").equals(frame)
    (tmp_path / "download").write_bytes(packed[:-12])
    with pytest.raises(dp.ModelError, match="or compressed file"):
        dp.read_table(tmp_path / "download")


def test_archives_that_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "download"
    path.write_bytes(zipped({"daily.csv": FRED, "monthly.txt": FRED}))
    with pytest.raises(dp.ModelError, match=r"holds daily\.csv, monthly\.txt"):
        dp.read_table(path)
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("daily.csv"))
    with pytest.raises(dp.ModelError, match="tar archive"):
        dp.read_table(path)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 20)
    path.write_bytes(gzip.compress(FRED.encode()))
    with pytest.raises(dp.ModelError, match="limit of 20 bytes"):
        dp.read_table(path)
