import math

import pytest

from geokalman import _units
from geokalman.errors import InputError


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (_units.parse_duration, "6d", 518400),
        (_units.parse_duration, "1.5 hours", 5400),
        (_units.parse_duration, "0", 0),
        (_units.parse_length, "5mm", 0.005),
        (_units.parse_length, "-1e1 ft", -3.048),
        (_units.parse_speed, "2mm/day", 0.002 / 86400),
        (_units.parse_angle, "0.5mgon", 0.0005 * math.pi / 200),
        (_units.parse_angle, '1"', math.radians(1 / 3600)),
    ],
)
def test_quantities(parse, text, expected):
    assert parse(text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("text", ["6", "6m", "d", "1,5d", "1e999d", "nan s", ""])
def test_a_duration_needs_a_number_and_its_unit(text):
    with pytest.raises(InputError, match="such as 6d"):
        _units.parse_duration(text)
