"""Tables that are arranged, headed or dated in less usual ways."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from geokalman.formats.reader import read_points
from geokalman.formats.tables import headings, languages

DAYS = pd.date_range("2024-03-10", periods=4)
MM = np.arange(4)[:, None] * np.array([1.0, -2.0, 3.0])  # simulated east, north and up


def table(header, values=MM, stamps=DAYS, separator=","):
    rows = (separator.join([str(stamp), *map(str, row)]) for stamp, row in zip(stamps, values, strict=True))
    return "\n".join([header, *rows]) + "\n"


def workbook(path, sheets):
    """As xlsx or as the old xls, with true date cells."""
    if path.suffix == ".xls":
        xlwt = pytest.importorskip("xlwt")
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="dd/mm/yyyy hh:mm")
        add, finish = book.add_sheet, lambda: book.save(str(path))
    else:
        book = xlsxwriter.Workbook(path)
        add, finish, dated = (
            book.add_worksheet,
            book.close,
            book.add_format({"num_format": "dd/mm/yyyy hh:mm"}),
        )
    for title, rows in sheets.items():
        sheet = add(title)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *[dated] * isinstance(cell, datetime.datetime))
    finish()
    return path


def sheet_of(heading, values):
    return [
        ["Date", heading],
        *([day, value] for day, value in zip(DAYS.to_pydatetime(), values, strict=True)),
    ]


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
def test_a_sheet_for_each_point(tmp_path, suffix):
    sheets = {
        "Cover": [["Simulated dam"], ["Survey 2024"]],
        "P1": sheet_of("dH [mm]", MM[:, 0]),
        "P2": sheet_of("dH [mm]", MM[:, 1]),
        "Lake": sheet_of("Water [m]", MM[:, 2]),
        "Empty": [],
    }
    path = workbook(tmp_path / f"book{suffix}", sheets)
    assert list(read_points(path)) == ["P1", "P2"]
    series = gk.read(path, target="P2")
    assert_array_equal(series.time, DAYS)
    assert_allclose(series.values[:, 0], MM[:, 1] / 1e3)
    cover, lake = read_points(path)["P1"].warnings
    assert "'Cover'" in cover and "'Lake'" in lake
    assert gk.read(path, target="Lake").channels == ("water",)
    with pytest.raises(InputError, match="P1, P2"):
        gk.read(path)


def test_sheets_that_name_their_points_are_joined(tmp_path):
    sheets = {
        f"Epoch {i}": [["Point", "Time", "Up [mm]"], ["A", day, MM[i, 0]], ["B", day, MM[i, 1]]]
        for i, day in enumerate(DAYS.to_pydatetime())
    }
    series = gk.read(workbook(tmp_path / "book.xlsx", sheets), target="B")
    assert_allclose(series.values[:, 0], MM[:, 1] / 1e3)


def test_a_sheet_of_shots_for_each_prism(tmp_path):
    rows = [
        ["Time", "Hz [gon]", "V [gon]", "SD [m]"],
        *([day, 10.5, 99.5, 50.5] for day in DAYS.to_pydatetime()),
    ]
    shots = gk.read_shots(workbook(tmp_path / "book.xlsx", {"Info": [["Simulated"]], "R1": rows, "M1": rows}))
    assert shots.target.tolist() == ["R1", "M1"] * 4
    assert "'Info'" in shots.warnings[0]


@pytest.mark.parametrize(
    "names", [["101", "102", "103"], ["1.1", "1.2", "2.1"], ["P1", "P2", "M-3"], ["101", "102", "P3"]]
)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_column_for_each_point(file, names, separator):
    text = table(separator.join(["Date", *names]), stamps=DAYS.date, separator=separator)
    points = read_points(file(text), unit="mm")
    assert list(points) == names
    assert_allclose(np.hstack([each.values for each in points.values()]), MM / 1e3)
    assert points[names[0]].dropped == {}
    assert_allclose(gk.read(file(text), columns="time,east_mm,north_mm,up_mm").values, MM / 1e3)


def test_other_numbered_points_under_a_second_header_are_refused(file):
    with pytest.raises(InputError, match="second header"):
        read_points(
            file(table("Date,101,102,103") + table("Date,101,103,104", stamps=DAYS + pd.Timedelta(days=9)))
        )


@pytest.mark.parametrize(
    ("header", "order"),
    [
        (",P1,,,P2,,\nDate,dE [mm],dN [mm],dH [mm],dE [mm],dN [mm],dH [mm]", range(6)),
        ("Date,,P1,,,P2,\n,dE [mm],dN [mm],dH [mm],dE [mm],dN [mm],dH [mm]", range(6)),
        (",P1,P1,P1,P2,P2,P2\nDate,dE,dN,dH,dH,dE,dN\n,mm,mm,mm,mm,mm,mm", [0, 1, 2, 5, 3, 4]),
        ("Date,dE [mm],,dN [mm],,dH [mm],\n,P1,P2,P1,P2,P1,P2", [0, 3, 1, 4, 2, 5]),
    ],
)
@pytest.mark.parametrize("names", [("P1", "P2"), ("101", "102")])
def test_two_rows_of_headings(file, header, order, names):
    header = header.replace("P1", names[0]).replace("P2", names[1])
    points = read_points(file(table(header, np.hstack([MM, 5 * MM])[:, order])))
    assert tuple(points) == names
    assert_allclose(points[names[0]].values, MM / 1e3)
    assert_allclose(points[names[1]].values, 5 * MM / 1e3)
    assert points[names[1]].dropped == {}


def test_other_points_under_a_repeated_pair_of_heading_rows_are_refused(file):
    first = table(",P1,,P2,\nDate,dE,dN,dE,dN", MM[:, [0, 1, 2, 0]])
    later = first.replace("2024-03", "2024-04")
    assert len(read_points(file(first + later))["P2"]) == 8
    with pytest.raises(InputError, match="second header"):
        read_points(file(first + later.replace("P2", "P3")))


@pytest.mark.parametrize("corner", ["Point", ""])
@pytest.mark.parametrize("names", [("P1", "P2"), ("101", "102")])
def test_dates_across_the_top(file, corner, names):
    text = f"{corner};13.03.2024;20.03.2024;27.03.2024\n{names[0]};50,000;49,999;49,997\n{names[1]};60,000;;59,990\n"
    first, second = read_points(file(text)).values()
    assert (first.name, first.channels, first.dropped) == (names[0], ("up",), {})
    assert_allclose(first.values[:, 0], [0, -0.001, -0.003], atol=1e-9)
    assert_array_equal(second.time, pd.to_datetime(["2024-03-13", "2024-03-27"]))


def test_dates_across_with_several_rows_for_a_point_are_refused(file):
    with pytest.raises(InputError, match="each row must be another point"):
        read_points(file("Point,Axis,2024-03-10,2024-03-17\nP1,E,0.1,0.2\nP1,N,0.3,0.4\n"))


def test_a_unit_on_one_heading(file):
    series = gk.read(file(table("Date,dE,dN,dH (mm)")))
    assert_allclose(series.values, MM / 1e3)
    assert "dE, dN" in series.warnings[0]
    mixed = file(table("Date,Easting,Northing,dH (mm)"))
    with pytest.raises(InputError, match="Easting, Northing with --unit"):
        gk.read(mixed)
    assert_allclose(gk.read(mixed, unit="m").values, MM * [1, 1, 1e-3])


def test_a_unit_in_the_title_alone_is_pointed_out(file):
    assert "--unit" in gk.read(file(table("Displacements in mm\nDate,dE,dN,dH"))).warnings[0]


@pytest.mark.parametrize(
    ("header", "order", "scale"),
    [
        ("Time,Easting,Northing,RL", [0, 1, 2], 1),
        ("Time,X (North),Y (East),Z (Up)", [1, 0, 2], 1),
        ("Time,Northing (X) [mm],Easting (Y) [mm],Height [mm]", [1, 0, 2], 1e-3),
        ("Date,dX [мм],dY [мм],dH [мм]", [0, 1, 2], 1e-3),
        ('Дата,"Север, мм","Восток, мм","Высота, мм"', [1, 0, 2], 1e-3),
        ("Fecha,Norte,Este,Cota", [1, 0, 2], 1),
        ("Date,Nord,Est,Altitude", [1, 0, 2], 1),
        ("时间,北坐标（米）,东坐标（米）,高程（米）", [1, 0, 2], 1),
    ],
)
def test_headings(file, header, order, scale):
    series = gk.read(file(table(header, MM[:, order])))
    assert series.channels == ("east", "north", "up")
    assert_allclose(series.values, MM * scale)


@pytest.mark.parametrize("header", ["t,n,dE,dN,dH", "t,ns,e-baseline,n-baseline,u-baseline"])
def test_a_count_is_not_taken_for_north(file, header):
    assert_allclose(gk.read(file(table(header, np.insert(MM, 0, 14, axis=1)))).values, MM)


def test_two_columns_that_may_be_the_height(file):
    assert "'Z' is not used" in gk.read(file(table("t,E,N,Z,Altura", MM[:, [0, 1, 2, 0]]))).warnings[0]


def test_a_minus_after_an_angle_is_not_lost(file):
    with pytest.raises(InputError, match="not a number"):
        gk.read(file(table("t,lat,lon,h", [["47.5", "16.25-", 100]] * 4)))


def test_a_title_over_repeated_sigmas_names_no_points(file):
    text = table("Dam Pier Three\ntime E +- N +- U +-", np.repeat(MM, 2, axis=1), DAYS.date, " ")
    assert_allclose(gk.read(file(text)).values, MM)


def test_bare_numbers_beside_the_date_are_pointed_out(file):
    assert "'Uhrzeit'" in gk.read(file("Datum;Uhrzeit;dH [mm]\n13.03.2024;0,25;1,5\n")).warnings[0]


def test_weeks_that_count_from_a_rollover(file):
    path = file("week,sow,up\n264,18,0.5\n")
    assert "--date" in gk.read(path).warnings[0]
    assert gk.read(path, date="2024-04-28").time[0] == np.datetime64("2024-04-28")


def test_no_spelling_has_two_roles():
    for language in languages.LANGUAGES:
        for role, spellings in language.items():
            assert {headings.parse_heading(word).role for word in spellings.split()} == {role}


@pytest.mark.parametrize(
    "header",
    [
        "PunktNr;Datum;Uhrzeit;Hz-Winkel [gon];V-Winkel [gon];Schrägdistanz;Reflektorhöhe",
        "PunktNr;Datum;Uhrzeit;Hz-Winkel;V-Winkel;Schrägdistanz;Reflektorhöhe",
        "Nom du point;Date;Heure;Angle Hz (gon);Angle V (gon);Distance inclinée;Hauteur réflecteur",
        "Punto;Fecha;Hora;Ángulo horizontal [gon];Angulo vertical [gon];Distancia inclinada;Altura prisma",
        "Punto;Data;Ora;Angolo Hz [gon];Angolo V [gon];Distanza inclinata;Altezza prisma",
        "Точка;Дата;Время;Горизонтальный угол [гон];Зенитный угол [гон];Наклонное расстояние;Высота цели",
        "点名;日付;時刻;水平角(gon);鉛直角(gon);斜距離;目標高",
    ],
)
def test_shots_in_other_languages(file, header):
    shots = gk.read_shots(file(f"{header}\nP1;08.09.2025;08:41:38;291.0789;104.7912;249.1525;0.100\n"))
    assert (shots.target[0], shots.time[0]) == ("P1", np.datetime64("2025-09-08T08:41:38"))
    assert_allclose(np.array([shots.direction[0], shots.zenith[0]]) * 200 / np.pi, [291.0789, 104.7912])
    assert (shots.distance[0], shots.reflector_height[0]) == (249.1525, 0.1)
    assert bool(shots.warnings) == ("gon" not in header and "гон" not in header)


def test_grad_may_be_a_degree_or_a_gon(file):
    path = file("Zeit;Hz [Grad];V [Grad];SD\n0;45.5;91.5;20\n")
    with pytest.raises(InputError, match="--angle-unit"):
        gk.read_shots(path)
    assert_allclose(gk.read_shots(path, angle_unit="deg").zenith, np.radians(91.5))


@pytest.mark.parametrize("angles", [[2.5, 5.5, 8.5, 1.0], [2.5, -5.5, -8.5, -1.0], [2.5, 354.5, 351.5, 1.0]])
def test_elevation_angles(file, angles):
    values = [[10, angle, 100] for angle in angles]
    unclear = file(table("Time,Hz [deg],Vertical angle [deg],SD", values))
    with pytest.raises(InputError, match="elevation_angle"):
        gk.read_shots(unclear)
    named = gk.read_shots(unclear, columns="elevation_angle=Vertical angle")
    headed = gk.read_shots(file(table("Time,Hz [deg],Elevation [deg],SD", values), "headed"))
    for shots in (named, headed):
        assert_allclose(np.degrees(shots.zenith), (90 - np.array(angles)) % 360)


def test_steep_zenith_angles_are_read_when_named_so(file):
    shots = gk.read_shots(file(table("Time,Hz [deg],Zenith [deg],SD", [[10, 20.5, 100]] * 4)))
    assert_allclose(np.degrees(shots.zenith), 20.5)


SIX_HOURLY = pd.date_range("2024-03-10 06:00", periods=4, freq="6h")


@pytest.mark.parametrize(
    ("heading", "stamps", "options"),
    [
        ("Date", ["45361.25", "45361.5", "45361.75", "45362"], {}),
        ("Time", ["45361.25", "45361.5", "45361.75", "45362"], {"columns": "excel=Time"}),
        ("Datum,Zeit", ["45361,06:00", "45361,12:00", "45361,18:00", "45362,00:00"], {}),
        ("Time", ["2024-03-10 06:00", "45361.5", "45361.75", "45362"], {}),
        ("Time", ["2024-03-10T06:00:00Z", "10.03.2024 12:00", "20240310T180000", "1710115200"], {}),
    ],
)
def test_excel_day_numbers_and_times_that_change_their_form(file, heading, stamps, options):
    series = gk.read(file(table(f"{heading},Up [mm]", MM[:, :1], stamps)), **options)
    assert_array_equal(series.time, SIX_HOURLY)


def test_a_day_number_that_may_be_seconds_is_refused_with_advice_that_fits(file):
    with pytest.raises(InputError, match="excel"):
        gk.read(file("Time,Up [mm]\n45361.25,0\n45361.5,1\n"))
    with pytest.raises(InputError, match="excel or mjd"):
        gk.read(file("Date,Time,Up [mm]\n60379,06:00,0\n60380,06:00,1\n"))


@pytest.mark.parametrize("form", ["%y.%m.%d", "%y-%b-%d"])
def test_two_digit_years_that_fit_either_end(file, form):
    path = file(table("Date,Up [mm]", MM[:, :1], DAYS.strftime(form)))
    with pytest.raises(InputError, match="--date-order ymd"):
        gk.read(path)
    assert_array_equal(gk.read(path, date_order="ymd").time, DAYS)


def test_two_digit_years_at_the_end(file):
    series = gk.read(file(table("Date,Up [mm]", MM[:, :1], DAYS.strftime("%d.%m.%y"))))
    assert_array_equal(series.time, DAYS)
    assert any("two digits" in note for note in series.notes)
    old = gk.read(file("Date,Up [mm]\n15.06.72,0\n15.06.99,1\n15.06.04,2\n"))
    assert old.time.astype("datetime64[Y]").astype(str).tolist() == ["1972", "1999", "2004"]


def test_rows_that_all_lack_a_cell(file):
    with pytest.raises(InputError, match="no cell for 'up'"):
        gk.read(file(table("time,east,north,up", MM[:, 1:])))
    assert "fewer cells" in gk.read(file(table("time,east,north,up,satellites"))).warnings[0]
