"""Nothing is silent: encodings, options without effect, lost rows, and formats that are not read."""

import unicodedata

import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.formats.reader import read_points
from tests.formats import layouts, samples


def named(*names):
    rows = (f"{name},2024-03-1{day}T06:00:00Z,0.{day}\n" for day, name in enumerate(names))
    return "Point,Time,Height [m]\n" + "".join(rows)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Pilíř 1", "cp1250"),
        ("Łódź", "cp1250"),
        ("Опора1", "cp1251"),
        ("监测点1", "gbk"),
        ("測点１ポ", "shift_jis"),
    ],
)
def test_legacy_code_pages(file, name, encoding):
    path = file(named(name).encode(encoding))
    series = gk.read(path, encoding=encoding)
    assert (series.name, series.warnings) == (name, ())
    assert "--encoding" in gk.read(path).warnings[0]
    shots = file(samples.SHOT_TABLE.replace("P1", name).encode(encoding))
    assert gk.read_shots(shots, encoding=encoding).target[0] == name
    assert "--encoding" in gk.read_shots(shots).warnings[0]


def test_western_names_get_a_note_only(file):
    series = gk.read(file(named("Brücke Süd").encode("cp1252")))
    assert (series.name, series.warnings) == ("Brücke Süd", ())
    assert "--encoding" in series.notes[0]


def test_names_stay_apart_in_a_wrongly_guessed_code_page(file):
    assert len(read_points(file(named("Ť1", "ť1").encode("cp1250")))) == 2


def test_an_error_that_shows_garbled_headings_names_the_option(file):
    with pytest.raises(InputError, match="--encoding"):
        gk.read(file("Дата,Восток,Север\n2024-03-10,1.5,2.5\n".encode("cp1251")))


@pytest.mark.parametrize(
    ("saved", "given", "doubt"),
    [
        ("utf-8", "cp1250", "looks like UTF-8"),
        ("utf-16", "cp1250", "no effect"),
        ("cp1250", "utf-8", "not utf-8"),
    ],
)
def test_an_encoding_that_does_not_fit(file, saved, given, doubt):
    assert doubt in gk.read(file(named("Pilíř").encode(saved)), encoding=given).warnings[0]


@pytest.mark.parametrize("encoding", ["klingon", "hex", ""])
def test_an_unknown_encoding(file, encoding):
    with pytest.raises(InputError, match="--encoding cannot be"):
        gk.read(file(samples.table()), encoding=encoding)


def test_a_name_is_the_same_however_its_accents_are_stored(file):
    apart = unicodedata.normalize("NFD", "Pilíř")
    series = gk.read(file(named("Pilíř", apart, "other")), target=apart)
    assert (series.name, len(series)) == ("Pilíř", 2)


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (samples.rtklib(), "unit", "mm"),
        (samples.rtklib(), "columns", "time,up"),
        (samples.rtklib(), "timezone", "Europe/Vienna"),
        (samples.nmea(), "timezone", "+02:00"),
        (samples.nmea(), "date", "2024-01-01"),
        (samples.table(), "unit", "mm"),
        (samples.table(), "target", "P2"),
        (samples.table(), "date_order", "dmy"),
        (samples.table(), "timezone", "GPS"),
        (samples.table(), "angle_unit", "gon"),
        (samples.table(), "year", 2024),
        (samples.SHOT_TABLE, "angle_unit", "deg"),
        (samples.SHOT_TABLE, "year", 2024),
    ],
    ids=lambda value: value if len(str(value)) < 20 else "",
)
def test_an_option_without_effect_is_a_warning(file, text, option, value):
    read = gk.read_shots if text == samples.SHOT_TABLE else gk.read
    (warning,) = read(file(text), **{option: value}).select(slice(2)).warnings
    assert warning.startswith(f"--{option.replace('_', '-')} has no effect")


def test_options_that_act_or_agree_are_no_warning(file):
    options = {
        "unit": "mm",
        "timezone": "+01:00",
        "date_order": "dmy",
        "columns": "time,up",
        "encoding": "cp1250",
    }
    assert gk.read(file("01/02/2024 10:00;1.5\n"), **options).warnings == ()
    assert gk.read(file(samples.rtklib()), timezone="GPS").warnings == ()
    assert gk.read(file(samples.ngl()), target="sim1").warnings == ()


def test_a_target_that_is_not_the_files_station_is_refused(file):
    with pytest.raises(InputError, match=r"no point 'SIM2'.*SIM1"):
        gk.read(file(samples.ngl()), target="SIM2")


@pytest.mark.parametrize(("lost", "warnings"), [(2, 0), (3, 1)])
def test_over_one_percent_of_rows_dropped(file, lost, warnings):
    rows = "".join(f"{i},{'x' if 50 <= i < 50 + lost else 0.5}\n" for i in range(200))
    series = gk.read(file("seconds,up_m\n" + rows))
    assert ["3 of 200 rows (1.5 %)" in each for each in series.warnings] == [True] * warnings


def test_a_file_without_rows_among_others(file):
    written = layouts.rtklib(0, "ecef")
    empty = file("\n".join(written.lines()[0]), "empty.pos")
    assert "empty.pos" in gk.read([file(written.text()), empty]).warnings[0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "RINEX",
            f"{'     3.04           OBSERVATION DATA    M':60}RINEX VERSION / TYPE\n{'':60}END OF HEADER\n",
        ),
        (
            "RINEX",
            f"{'3.0                 COMPACT RINEX FORMAT':60}CRINEX VERS   / TYPE\n{'':60}END OF HEADER\n",
        ),
        ("SINEX", "%=SNX 2.02 SIM 24:001:00000 SIM 24:001:00000 24:002:00000 P 00003 2 S\n"),
        ("SDR33", "\x0200NMSDR33 V04-04.02     01-Jan-24 10:00 111111\n09F1  1  2 10.5 90.5 45.5\n"),
        ("Trimble M5", "For M5|Adr     1|PI1     P1|SD   10.500 m   |Hz   45.5000 gon |V1   99.5000 gon |\n"),
        ("Topcon GTS", "GTS-700 v3.0\nJOB     SIM\n"),
        ("Topcon GTS", "STN     S1,1.500,\nSS      P1,1.600,\nSD      45.3000,90.1500,10.500\n"),
        ("Topcon GTS", "_'S1_(_)1.500_+P1_ ?+00010500m0901500+0453000d+00010499t\n"),
        ("Nikon RAW", "CO,Nikon RAW data format V2.00\n"),
        ("Nikon RAW", "ST,S1,,R1,,1.500,0.0000,0.0000\nSS,P1,1.600,10.500,45.3000,90.1500,10:00:00,\n"),
        ("Leica IDX", 'HEADER\n\tVERSION 1.31\n\tSYSTEM "Simulated"\nEND HEADER\n'),
        ("web page", "<html><table><tr><td>1</td></tr></table></html>\n"),
    ],
)
def test_a_known_format_is_refused_by_its_name(file, name, text):
    for read in (gk.read, gk.read_shots):
        with pytest.raises(InputError, match=f"{name}.*does not read.*(Export|Process|save)"):
            read(file(text))
