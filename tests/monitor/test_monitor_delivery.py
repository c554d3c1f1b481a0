"""Every record reaches the command and the webhook, or a fault says that it has not."""

import json
import sys
import time

import pytest

from geokalman.errors import InputError
from geokalman.monitor import delivery
from tests.reference.growing import HEADER, positions, records, rows, table, watch
from tests.reference.webhook import webhook

LIMIT = {"max_displacement": 0.02}
MOVED, STILL = positions(200, east=lambda k: 0.05 * (k >= 100)), table(positions(200))
TEXT = table(MOVED)


@pytest.fixture(autouse=True)
def quick_and_direct(monkeypatch):
    monkeypatch.setattr(delivery, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def appending(path):
    return [sys.executable, "-c", "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())", str(path)]


def test_a_command_is_given_the_record_on_its_standard_input(tmp_path):
    text = HEADER.strip() + ",target\n" + "".join(rows(MOVED, suffix=",Pier $1 & 2"))
    for _ in range(2):
        watch(tmp_path, text, notify_command=appending(tmp_path / "got"), **LIMIT)
    assert [json.loads((tmp_path / "got").read_text())] == records(tmp_path)
    assert records(tmp_path)[0]["target"] == "Pier $1 & 2"


def test_a_webhook_is_tried_again_and_its_address_is_written_nowhere(tmp_path):
    with webhook(lambda n: 500 if n < 2 else 200) as (url, accepted):
        watch(tmp_path, TEXT, webhook=url, report=True, **LIMIT)
    assert len(accepted) == 1
    assert accepted == records(tmp_path)
    assert not any(b"secret-token" in path.read_bytes() for path in (tmp_path / "out").iterdir())


@pytest.mark.parametrize("failure", [503, 302, "slow"])
def test_a_failure_is_a_fault_and_loses_nothing(tmp_path, failure):
    def answer(n):
        if n < 3 and failure == "slow":
            time.sleep(0.15)
            return 503
        return failure if n < 3 else 200

    with webhook(answer) as (url, accepted):
        first = watch(tmp_path, TEXT, webhook=url, notify_timeout=0.05 if failure == "slow" else 10, **LIMIT)
        assert [each["channel"] for each in first.summary["alarms"]["faults"]] == ["webhook"]
        assert first.summary["alarms"]["undelivered"] == {"webhook": 2}
        second = watch(tmp_path, webhook=url, notify_command=appending(tmp_path / "got"), **LIMIT)
    assert (second.summary["alarms"]["faults"], second.summary["alarms"]["undelivered"]) == ([], {})
    assert accepted == records(tmp_path)
    assert json.loads((tmp_path / "got").read_text()) == accepted[2]


@pytest.mark.parametrize("code", ["import time; time.sleep(30)", "raise SystemExit(2)", None])
def test_a_command_that_hangs_fails_or_is_missing_is_a_fault(tmp_path, code):
    command = [sys.executable, "-c", code] if code else [str(tmp_path / "missing")]
    result = watch(tmp_path, TEXT, notify_command=command, notify_timeout=0.2, warn_displacement=0.02)
    assert [each["reason"] for each in result.summary["alarms"]["faults"]] == ["delivery"]


def test_records_for_a_channel_that_is_dropped_wait_until_that_is_acknowledged(tmp_path):
    watch(tmp_path, TEXT, notify_command=[str(tmp_path / "missing")], **LIMIT)
    assert watch(tmp_path, **LIMIT).summary["alarms"]["undelivered"] == {"command": 2}
    (tmp_path / "events.csv").write_text(f"time,event\n{records(tmp_path)[-1]['time']},acknowledged\n")
    alarms = watch(tmp_path, events=tmp_path / "events.csv", **LIMIT).summary["alarms"]
    assert (alarms["undelivered"], alarms["faults"]) == ({}, [])


@pytest.mark.parametrize(
    "wrong", [{"webhook": "hooks"}, {"notify_command": " "}, {"notify_command": "'open"}]
)
def test_a_wrong_channel_is_refused_at_the_start(tmp_path, wrong):
    with pytest.raises(InputError, match=next(iter(wrong)).replace("_", "-")):
        watch(tmp_path, STILL, **wrong)
