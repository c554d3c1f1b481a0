import pytest

from geokalman.errors import InputError
from geokalman.formats.tables.events import read_events


def events(tmp_path, text, **reading):
    (tmp_path / "events.csv").write_text(text)
    return read_events(tmp_path / "events.csv", **reading)


def test_events_are_sorted_and_may_name_a_target(tmp_path):
    text = "time,event,target\n2024-03-02 12:00,new prism,007\n2024-03-01 08:30,new antenna,\n"
    found = events(tmp_path, text, timezone="+02:00", unit="mm", target="P1")
    assert found.time.astype("M8[m]").astype(str).tolist() == ["2024-03-01T06:30", "2024-03-02T10:00"]
    assert (found.event.tolist(), found.target.tolist()) == (["new antenna", "new prism"], ["", "007"])


@pytest.mark.parametrize(
    ("text", "targets"),
    [
        ("time,event\n2024-03-02,new antenna\n", [""]),
        ("time;event;target\n# a remark\n2024-03-02;new antenna\n2024-03-03;new prism;P1", ["", "P1"]),
        ("time,event,target\n", []),
    ],
)
def test_short_tables(tmp_path, text, targets):
    assert events(tmp_path, text).target.tolist() == targets


@pytest.mark.parametrize(
    "text",
    [
        "time,what\n2024-03-02,new antenna\n",
        "time,event\n2024-03-02,a\n2024-03-03,b\n2024-13-45,c\n",
        "time,event\n2024-03-02,a\n2024-03-03,b\n2024-03-04,c,d\n",
    ],
)
def test_no_event_is_lost_in_silence(tmp_path, text):
    with pytest.raises(InputError):
        events(tmp_path, text)
