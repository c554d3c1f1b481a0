"""GNSS files that could be read to wrong numbers: other layouts, datums and clocks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from tests.formats import layouts, samples
from tests.formats.samples import gga, rmc, sentence

WEEKS_1024 = pd.Timedelta(weeks=1024)


def halves(first, second):
    """The first half of one file and the second half of another, each with its header."""
    return replace(first, rows=first.rows[:20]).text(), replace(second, rows=second.rows[20:]).text()


def interleaved(*logs):
    rows = [row for epoch in zip(*(log.rows for log in logs), strict=True) for row in epoch]
    return replace(logs[0], rows=rows)


def assert_true(series, written):
    assert_array_equal(series.time, written.truth.time)
    assert_allclose(series.values - series.values[0], written.truth.enu, atol=3e-4)


def test_tenv_with_a_meridian_is_not_read_one_column_off(file):
    written = layouts.ngl(0, columns=17)
    assert_true(gk.read(file(written.text())), written)
    longer = replace(written, rows=[[*row, "0.5"] for row in written.rows])
    with pytest.raises(InputError, match=r"layout is not known.*18 fields.*--columns"):
        gk.read(file(longer.text()))


def test_a_column_before_the_sigmas_of_rtklib_is_found_by_its_label(file):
    plain = layouts.rtklib(0, "degrees")
    rows = [[*row[:6], "2.2", *row[6:]] for row in plain.rows]
    written = replace(plain, rows=rows, labels=[*plain.labels[:6], "pdop", *plain.labels[6:]])
    assert_array_equal(gk.read(file(written.text())).covariance, gk.read(file(plain.text())).covariance)


HIGHER_BASE = "47.000000000 15.000000000 400.2500"
TWO_DATUMS = {
    **{
        f"bases, {name}": (
            layouts.rtklib(0, name),
            layouts.rtklib(0, name, base=HIGHER_BASE),
            "400.0000.*400.2500",
        )
        for name in ("degrees", "ecef", "baseline")
    },
    "bases, dms": (
        layouts.rtklib(0, "dms", base="470000.00000 150000.00000 400.0000"),
        layouts.rtklib(0, "dms", base="470000.00100 150000.00000 400.0000"),
        "470000.00000.*470000.00100",
    ),
    "csrs": (layouts.csrs(0, "NAD83"), layouts.csrs(0, "IGS05"), "NAD83.*IGS05"),
    "csrs, global": (layouts.csrs(0, "IGS14"), layouts.csrs(0, "IGS20"), "IGS14.*IGS20"),
    "pbo": (layouts.pbo(0, "NAM14"), layouts.pbo(0), "NAM14.*IGS14"),
    "geonet": (layouts.geonet(0, "ITRF2005"), layouts.geonet(0), "ITRF2005.*ITRF2014"),
}


@pytest.mark.parametrize("name", TWO_DATUMS)
def test_two_datums_are_refused_in_one_file_and_in_two(file, name):
    *files, both = TWO_DATUMS[name]
    first, second = halves(*files)
    with pytest.raises(InputError, match=f"{both}.*inside the file"):
        gk.read(file(first + second))
    with pytest.raises(InputError, match=f"{both}.*cannot be joined"):
        gk.read([file(first, "a"), file(second, "b")])


def test_series_that_count_from_other_zeros_are_refused(file):
    first, second = halves(layouts.ngl(0, 16), layouts.ngl(0, 20))
    with pytest.raises(InputError, match=r"first position.*meridian 13\.1"):
        gk.read([file(first, "a"), file(second, "b")])
    first, second = halves(layouts.ngl(0, 20), layouts.ngl(0, 20))
    with pytest.raises(InputError, match=r"meridian 13\.1.*meridian 13\.2"):
        gk.read(file(first + second.replace(" 13.1 ", " 13.2 ")))


@pytest.mark.parametrize(
    "pair",
    [
        (layouts.rtklib(0, "degrees"), layouts.rtklib(0, "dms", base="470000.00000 150000.00000 400.0000")),
        (
            layouts.rtklib(0, "degrees"),
            layouts.rtklib(0, "ecef", base="4209466.6052 1127923.1774 4642057.3303"),
        ),
        (layouts.csrs(0, "IGb14"), layouts.csrs(0, "ITRF2014")),
    ],
    ids=["dms", "geocentric", "frame"],
)
def test_one_datum_in_two_spellings_is_joined(file, pair):
    first, second = halves(*pair)
    series = gk.read([file(first, "a"), file(second, "b")])
    assert_true(series, pair[0])
    assert series.warnings == ()


def test_files_that_do_not_both_name_their_base_get_a_warning(file):
    written = layouts.rtklib(0, "degrees")
    first, second = halves(written, replace(written, header=[]))
    assert "same base" in gk.read([file(first, "a"), file(second, "b")]).warnings[0]


@pytest.mark.parametrize("kind", ["GGA", "GNS"])
@pytest.mark.parametrize("apart", [False, True])
def test_a_change_of_base_id_is_an_event(file, kind, apart):
    written = layouts.nmea(0, kind)
    other = layouts.nmea(0, kind, base="0417")
    change = written.truth.time[20]
    first, second = halves(written, replace(other, header=[rmc(change).strip()]))
    series = gk.read([file(first, "a"), file(second, "b")] if apart else file(first + second))
    assert series.base_changes == series.select(slice(5, None)).base_changes == (change.to_datetime64(),)
    assert "0001 to 0417" in series.warnings[0]


def test_a_fall_back_to_sbas_is_no_change_of_base(file):
    written = layouts.nmea(0, "GGA")
    written.rows[7][6], written.rows[7][-1] = "2", "0131"
    assert gk.read(file(written.text())).base_changes == ()


def test_gns_names_its_base_in_a_second_sentence(file):
    written = layouts.nmea(0, "GNS", base="")
    extra = [
        ["GPGNS", row[1], *[""] * 5, "8", "", "", "", "1.0", "23" if i < 9 else "5"]
        for i, row in enumerate(written.rows)
    ]
    series = gk.read(file(interleaved(written, replace(written, rows=extra)).text()))
    assert (series.dropped, series.base_changes) == ({}, (series.time[9],))


def test_a_second_antenna_is_not_read(file):
    main, other = layouts.nmea(0, "GGA"), layouts.nmea(0, "GGA")
    for row in other.rows:
        row[0], row[9] = "GNGGAH", "1.0000"
    assert_true(gk.read(file(interleaved(other, main).text())), main)


@pytest.mark.parametrize("kind", ["GGA", "GNS", "GGK"])
@pytest.mark.parametrize("fine_first", [False, True])
def test_of_two_sentences_the_finer_wins_and_the_coarser_fills_no_gap(file, kind, fine_first):
    coarse, fine = layouts.nmea(0, "GGA", decimals=(4, 1), talker="GP"), layouts.nmea(0, kind)
    both = replace(interleaved(*([fine, coarse] if fine_first else [coarse, fine])), header=coarse.header)
    series = gk.read(file(both.text()))
    assert_true(series, fine)
    assert (series.dropped, series.warnings, series.resolution[2]) == ({}, (), pytest.approx(1e-4))
    both.rows.remove(fine.rows[5])
    assert_array_equal(gk.read(file(both.text())).time, fine.truth.time.delete(5))


def test_a_change_of_talker_loses_nothing(file):
    first, second = layouts.nmea(0, "GGA", talker="GP"), layouts.nmea(0, "GGA")
    assert_true(gk.read(file(replace(first, rows=first.rows[:20] + second.rows[19:]).text())), first)


def test_resolution(file):
    written = layouts.nmea(0, "GGA", decimals=(5, 1))
    east = 0.01855 * np.cos(np.radians(written.truth.llh[0, 0]))
    assert_allclose(
        gk.read(file(written.text())).select(slice(3)).resolution, [east, 0.01855, 0.1], rtol=0.01
    )
    assert_allclose(gk.read(file(layouts.rtklib(0, "baseline").text())).resolution, [1e-4] * 3)
    assert_allclose(gk.read(file("t,e_mm,n_cm\n0,1.5,2\n1,1.25,3\n")).resolution, [1e-5, 1e-2])


def test_ggk_with_the_day_first(file):
    def log(*dates):
        rows = [
            [*row[:3], date, *row[4:]] for row, date in zip(layouts.nmea(0, "GGK").rows, dates, strict=False)
        ]
        return file("".join(sentence(",".join(row)) for row in rows))

    def days(series):
        return series.time.astype("datetime64[D]").astype(str).tolist()

    assert days(gk.read(log("060125"))) == ["2025-06-01"]
    assert "--date-order" in gk.read(log("060125")).notes[0]
    assert days(gk.read(log("060125"), date_order="dmy")) == ["2025-01-06"]
    assert days(gk.read(log("130125"))) == ["2025-01-13"]
    assert days(gk.read(log("060125", "070125"))) == ["2025-01-06", "2025-01-07"]


@pytest.mark.parametrize("wrong", [range(3, 6), range(3), [2]], ids=["late", "early", "once"])
def test_week_rollover(file, wrong):
    times = [time - WEEKS_1024 * int(i in wrong) for i, time in enumerate(samples.UTC)]
    series = gk.read(file("".join(rmc(time) + gga(time, i) for i, time in enumerate(times))))
    assert_array_equal(series.time, samples.TIME)
    assert "rollover" in series.notes[0]


def test_week_rollover_in_rtklib_and_in_a_whole_log(file):
    written = layouts.rtklib(0, "baseline", weeks=True)
    for row in written.rows[25:]:
        row[0] = f"{int(row[0][:4]) - 1024}{row[0][4:]}"
    assert_true(gk.read(file(written.text())), written)
    early = file(
        "".join(rmc(time) + gga(time, i) for i, time in enumerate(samples.UTC - WEEKS_1024)), "early"
    )
    series = gk.read(early, date="2021-03-31")
    assert (series.time.tolist(), series.warnings) == (samples.TIME.tolist(), ())
    assert "rollover" in gk.read([early, file(samples.nmea())]).warnings[0]


@pytest.mark.parametrize("change", [1, 20, 39])
@pytest.mark.parametrize("weeks_first", [False, True])
def test_rtklib_times_that_change_their_form(file, change, weeks_first):
    first, second = (layouts.rtklib(0, "degrees", weeks=weeks) for weeks in (weeks_first, not weeks_first))
    assert_true(gk.read(file(replace(first, rows=first.rows[:change] + second.rows[change:]).text())), first)


def test_gps_time_past_the_table_of_leap_seconds(file):
    assert "leap seconds" in gk.read(file(samples.rtklib().replace("2021/", "2031/"))).warnings[0]
    assert gk.read(file(samples.rtklib(scale="UTC").replace("2021/", "2031/"))).warnings == ()


@pytest.mark.parametrize(
    ("written", "name"), [(layouts.jpl(0), "SIM1.resid"), (layouts.sopac_neu(0), "sim1CleanResid.neu")]
)
def test_residuals_are_pointed_out(file, written, name):
    assert "residuals" in gk.read(file(written.text(), name)).warnings[0]


def test_rows_like_sopacs_under_other_headings_are_a_table(file):
    rows = layouts.sopac_neu(0).rows
    text = "decimalyear - - east north up se sn su\n" + "".join(" ".join(row) + "\n" for row in rows)
    series = gk.read(file(text, "site.neu"))
    assert (series.format, series.values[1, 0]) == ("table", float(rows[1][3]))


def test_columns_still_describe_a_layout_by_hand(file):
    written = layouts.jpl(0)
    series = gk.read(file(written.text()), columns="year=1,east=2,north=3,up=4")
    assert series.format == "table"
    assert_allclose(series.values, written.truth.enu, atol=1e-6)
