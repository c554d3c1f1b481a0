"""Tables as people and spreadsheets write them."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from geokalman.formats.reader import read_points
from geokalman.formats.tables.forces import read_forces
from geokalman.formats.writing import csv_text, write_table
from tests.formats import samples
from tests.formats.samples import ENU, LLH, TIME, UTC, XYZ


def times(*stamps):
    return np.array(stamps, dtype="datetime64[ns]")


def rows(header, values, form="{:.10f}"):
    lines = [",".join([str(time), *map(form.format, row)]) for time, row in zip(UTC, values, strict=True)]
    return "\n".join([header, *lines]) + "\n"


@pytest.mark.parametrize("seed", range(120))
def test_any_mix_of_spellings_reads_back(file, seed):
    rng = random.Random(seed)
    separator = rng.choice([",", ", ", ";", "\t", " ", "   ", "|"])
    blank, quote = separator.isspace() and separator != "\t", rng.random() < 0.3
    comma = ("," not in separator or quote) and rng.random() < 0.5
    unit, scale = rng.choice([("m", 1), ("mm", 1e3), ("cm", 1e2)])
    names = rng.choice(
        [("East", "North", "Up"), ("dE", "dN", "dH"), ("EASTING", "NORTHING", "HEIGHT"), "enu"]
    )
    style = rng.choice(["{}_{}", "{} [{}]", "{}({})"])
    stamp = rng.choice(
        ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]
    )
    values = ENU.copy()
    values[rng.randrange(1, 6), rng.randrange(3)] = np.nan
    gap = rng.choice(["---", "NaN", "n/a"] + [""] * (not blank))
    order = rng.sample(range(4), 4)

    def line(cells):
        return separator.join(f'"{cells[i]}"' if quote else cells[i] for i in order)

    def number(value):
        return gap if np.isnan(value) else f"{value * scale:.4f}".replace(".", "," if comma else ".")

    header = line(["Time", *(style.format(name, unit) for name in names)])
    lines = [line([f"{time:{stamp}}", *map(number, row)]) for time, row in zip(UTC, values, strict=True)]
    rng.shuffle(lines)
    lines.insert(rng.randrange(7), rng.choice(["", header, "# battery changed at 10:30"]))
    title = rng.choice([[], ["Brücke Süd, Pfeiler 3", ""], ["# exported 2024-05-01", "# by time and height"]])
    text = rng.choice(["\n", "\r\n", "\r"]).join([*title, header, *lines, ""])
    series = gk.read(file(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))))
    assert_array_equal(series.time, TIME)
    assert_allclose(series.values, values, atol=1e-12)
    assert set(series.dropped) <= {"repeated header"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows("time,Lat,Lon,Height (m)", LLH), {}),
        (rows("time,longitude_deg,latitude_deg,h", LLH[:, [1, 0, 2]]), {}),
        (rows("time,lat,lon,h", [[samples.dms(a), samples.dms(b), h] for a, b, h in LLH], "{}"), {}),
        (rows("time,lat,lon,h", [[f"{-a:.10f}° S", f"W {-b:.10f}", h] for a, b, h in LLH], "{}"), {}),
        (rows("time,X,Y,Z", XYZ), {}),
        (rows("", XYZ), {}),
        (rows("time,Northing,Easting,Elevation", ENU[:, [1, 0, 2]] + [5e6, 4e5, 300]), {}),
        (rows("time,Y,X,Z", ENU + np.array([6e5, 2e5, 100])), {}),
        (rows("time,e,n,u", ENU + np.array([6e5, 2e5, 100]), '"{:,.3f}"'), {}),
        (rows("time,e,n,u\n,mm,mm,mm", ENU * 1e3), {}),
        (rows("# time,e,n,u", ENU / 0.3048), {"unit": "ft"}),
        (rows("", ENU), {}),
        (rows(",east,north,up", ENU), {}),
        (rows("time,e [mm],n [mm],u [mm]\n,mm,mm,mm", ENU * 1e3), {}),
        (rows("time,e,n,u,remark", ENU).replace("\n2021-04", ",calm\n2021-04").strip() + ",calm\n", {}),
        (rows("", LLH), {"columns": "time,lat,lon,height"}),
        (rows("", ENU[:, [2, 2, 1, 0]] * 1e3), {"columns": ["time", "-", "up_mm", "north_mm", "east_mm"]}),
        (rows("when,a [mm],b [mm],c [mm]", ENU * 1e3), {"columns": "east=a,north=B,up=4"}),
    ],
)
def test_coordinates(file, text, options):
    series = gk.read(file(text), **options)
    assert_array_equal(series.time, TIME)
    assert_allclose(series.values, ENU, atol=5e-5)
    assert series.covariance is None


def test_displacements_stay_and_coordinates_count_from_the_first(file):
    small = gk.read(file("t,Settlement [mm]\n0,4.0\n1,5.5\n"))
    assert small.channels == ("settlement",)
    assert_allclose(small.values[:, 0], [0.004, 0.0055])
    large = gk.read(file("t,height\n0,412.5\n1,412.25\n"))
    assert (large.origin.coordinates, large.values[:, 0].tolist()) == ((412.5,), [0, -0.25])


def test_counts_and_no_value_marks_are_not_coordinates(file):
    series = gk.read(file("time,up,ns\n0,-9999,7\n1,0.25,8\n2,0.35,9\n3,0.4,9"))
    assert series.values.tolist() == [[0.25], [0.35], [0.4]]


def test_a_short_last_number_is_kept_if_the_writer_does_not_pad(file):
    assert len(gk.read(file("time,up\n0,0.25\n1,0.35\n2,0.45\n3,0.5"))) == 4


def test_sigmas_take_the_unit_of_their_coordinate(file):
    series = gk.read(file("t,E [mm],N [mm],sigma E,sN [m],corr_en\n0,1,2,3,0.004,0.5\n"))
    assert_allclose(series.covariance, [[[9e-6, 6e-6], [6e-6, 16e-6]]])


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("time", "2024-05-03T14:30:15.5+02:00", {}),
        ("time", "2024-05-03 07:30:15.500 -0500", {"timezone": "+09:00"}),
        ("time", "2024-05-03 14:30:15.5", {"timezone": "Europe/Vienna"}),
        ("time", "2024/5/3 12:30:33.5", {"timezone": "gps"}),
        ("GPST", "2024-05-03 12:30:33.5", {}),
        ("Time (UTC+1)", "2024-05-03 13:30:15.5", {}),
        ("time", "20240503T123015.5Z", {}),
        ("time", "03/05/2024 12:30:15.5", {"date_order": "dmy"}),
        ("time", "5/3/24 12:30:15.5 PM", {"date_order": "mdy"}),
        ("time", "03.05.24 12:30:15,5", {}),
        ("time", "3-May-2024 12:30:15.5", {}),
        ("time", "May 3, 2024 12:30:15.5 UTC", {}),
        ("Date (dd/mm/yyyy);Time", "03/05/2024;12:30:15.5", {}),
        ("date;time", "20240503;123015.5", {}),
        ("date;sod", "2024-05-03;45015.5", {}),
        ("year;month;day;hour;minute;second", "2024;5;3;12;30;15.5", {}),
        ("year;doy;seconds", "2024;124;45015.5", {}),
        ("time", "12:30:15.5", {"date": "2024-05-03"}),
        ("time [min]", "750.258333333", {"date": "2024-05-03"}),
        ("time", "1714739415.5", {}),
        ("timestamp", "1714739415500", {}),
        ("MJD", "60433.521012731", {}),
        ("GPS week;TOW", "2312;477033.5", {}),
    ],
)
def test_times(file, header, cells, options):
    series = gk.read(file(f"{header};up\n{cells};0.5\n"), **options)
    assert_array_equal(series.time, times("2024-05-03T12:30:15.5"))


def test_a_second_of_60_and_midnight_without_dates(file):
    series = gk.read(file("0.1 23:58:60\n0.2 23:59:59\n0.3 23:59:60\n0.4 00:00:01\n"), date="2024-05-03")
    expected = times("2024-05-03T23:59", "2024-05-03T23:59:59", "2024-05-04T00:00", "2024-05-04T00:00:01")
    assert_array_equal(series.time, expected)


@pytest.mark.parametrize("step", ["20min", "h"])
def test_the_hour_that_autumn_repeats(file, step):
    utc = pd.date_range("2024-10-26 23:00", "2024-10-27 03:00", freq=step, tz="UTC")
    text = "time,up\n" + "".join(f"{time:%Y-%m-%d %H:%M},0.1\n" for time in utc.tz_convert("Europe/Vienna"))
    assert_array_equal(gk.read(file(text), timezone="Europe/Vienna").time, utc.tz_localize(None))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,up\n01/02/2024,1\n01/03/2024,2\n", "line 2.*--date-order"),
        ("time,up\n13/02/2024,1\n02/14/2024,2\n", "--date-order"),
        ("time,up\n13/02/24,1\n14/02/24,2\n", "--date-order"),
        ("time,up\n59000,1\n59001,2\n", "seconds, mjd or year"),
        ("time,up\n2024-01-01 10:00 IST,1\n", "--timezone"),
        ("time,Up [in]\n0,1\n1,2\n", "--unit"),
        ('time,e,n\n0,"1,234",2.5\n1,"1,235",2.5\n', "decimals or thousands"),
        ("time,e,n\n0,1,5,2,5\n1,1,6,2,6\n", "--columns|decimal commas"),
        ("time,up,up\n0,1,2\n1,1,2\n", "two columns"),
        ("time,a,b\n0,1,2\n1,1,2\n", "--columns"),
        ("time,e,n\n0,1,2\ntime,n,e\n1,2,1\n", "line 3.*second header"),
        ("time,e [m],n [m]\n0,1,2\ntime,e [mm],n [mm]\n1,2,1\n", "second header"),
        ("time,x,y,z\n0,500000,6358000,100\n", "geocentric or a grid"),
        (rows("", LLH + np.array([48, 16, 0])), "--columns"),
        (rows("time,x,y,z", LLH + np.array([48, 16, 0])), "may be angles"),
        ("time,up\n" + "".join(f"{i // 3},{i}\n" for i in range(30)), "more than once"),
    ],
)
def test_what_is_ambiguous_is_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        gk.read(file(text))


def test_every_dropped_row_is_counted(file):
    lines = samples.table().splitlines()
    extra = [
        "yesterday,1.000,2.000,3.000",
        "2021-05-01T00:00:00Z,1.000,x,3.000",
        "2021-05-02T00:00:00Z,,,",
        "#" + lines[1],
    ]
    series = gk.read(file("\n".join([*lines[:3], *extra, "End of day", lines[0], *lines[3:]])[:-1]))
    assert_array_equal(series.time, TIME[:-1])
    reasons = [
        "unreadable time",
        "unreadable number",
        "no position",
        "commented out",
        "wrong number of cells",
    ]
    assert series.dropped == dict.fromkeys([*reasons, "repeated header", "last line cut short"], 1)


@pytest.mark.parametrize("header", ["Point ID;E;N;H;Time\n", ""])
def test_many_points(file, header):
    lines = [
        f"{name};{x + t}.5;20.5;3.5;2024-05-0{t} 10:00\n"
        for t in (1, 2)
        for name, x in [("007", 10), ("2", 50)]
    ]
    path = file(header + "".join(lines))
    points = read_points(path)
    assert list(points) == ["007", "2"]
    assert points["2"].origin.coordinates == (51.5, 20.5, 3.5)
    assert_array_equal(gk.read(path, target="007").values, [[0, 0, 0], [1, 0, 0]])
    for options in ({}, {"target": "7"}):
        with pytest.raises(InputError, match="007, 2"):
            gk.read(path, **options)


def test_parquet(tmp_path):
    local = pl.Series(TIME).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    pl.DataFrame({"time": local, "x": XYZ[:, 0], "y": XYZ[:, 1], "z": XYZ[:, 2]}).write_parquet(
        tmp_path / "a"
    )
    series = gk.read(tmp_path / "a")
    assert_array_equal(series.time, TIME)
    assert_allclose(series.values, ENU, atol=1e-8)


@pytest.mark.parametrize("apart", [False, True])
def test_workbook(tmp_path, apart):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("Cover")
        sheet = book.add_worksheet()
        sheet.write(0, 1, "Pier 3")
        sheet.write_row(2, 1, [*["Date"] * apart, "Time", "Lat", "Lon", "Height [m]"])
        for row, (time, position) in enumerate(zip(UTC.to_pydatetime(), LLH, strict=True), start=3):
            sheet.write_row(row, 1, [*([time.date(), time.time()] if apart else [time]), *position])
    series = gk.read(tmp_path / "a.xlsx")
    assert_array_equal(series.time, TIME)
    assert_allclose(series.values, ENU, atol=1.5e-4)


def test_a_stray_cell_far_away_is_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "up"])
        sheet.write("ZZ1000000", 1)
    with pytest.raises(InputError, match="ZZ1000000"):
        gk.read(tmp_path / "a.xlsx")


def test_forces_keep_their_names_and_units(file):
    text = "Datum;Water level [m];Temp [°C];Remark\n02.01.2024;101,5;---;ice\n01.01.2024;100,5;-3,5;\n"
    forces = read_forces(file(text.encode("cp1252")))
    assert (forces.names, forces.units) == (("Water level", "Temp"), ("m", "°C"))
    assert_array_equal(forces.time, times("2024-01-01", "2024-01-02"))
    assert_array_equal(forces.values, [[100.5, -3.5], [101.5, np.nan]])
    assert read_forces(file("time,T,load\n0,12,3\n60,13,4\n")).names == ("T", "load")


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_written_tables_read_back_exactly(tmp_path, name):
    rng = np.random.default_rng(1)
    names = ["=1+1", "@a", "-5", 'a,"b"', "#7", "Süd"]
    time = TIME[0] + np.cumsum(rng.integers(1, 10**12, 60)).astype("timedelta64[ns]")
    up = rng.normal(0, 1e-3, 60)
    write_table(tmp_path / name, {"time": time, "target": names * 10, "up_m": up})
    points = read_points(tmp_path / name)
    assert list(points) == names
    assert_array_equal(points["=1+1"].time, time[::6])
    assert_array_equal(points["=1+1"].values[:, 0], up[::6])


def test_names_never_become_formulas():
    text = csv_text({"time": TIME[:2], "=x": ["=SUM(A1)", "P-1"], "up_m": [-0.5, np.nan]})
    assert text == "time,'=x,up_m\n2021-03-31T23:59:57Z,'=SUM(A1),-0.5\n2021-03-31T23:59:58Z,P-1,\n"


@pytest.mark.parametrize("names", [("east", "north", "up"), ("gap",)])
def test_a_result_is_read_by_its_observations(file, names):
    observed = ENU[:, : len(names)]
    header = ",".join(f"{name}_{kind}m" for kind in ("", "std_", "radius_", "observed_") for name in names)
    path = file(rows("time," + header, np.hstack([observed / 10, *[np.ones_like(observed)] * 2, observed])))
    series = gk.read(path)
    assert series.channels == names
    assert_allclose(series.values, observed - observed[0], atol=1e-9)
    assert series.covariance is None
    assert f"{names[0]}_observed_m" in " ".join(series.notes)
    for columns in (f"{names[0]}_m={names[0]}_m", "time," + ",".join(f"{name}_m" for name in names)):
        assert_allclose(gk.read(path, columns=columns).values[:, 0], series.values[:, 0] / 10, atol=1e-9)
