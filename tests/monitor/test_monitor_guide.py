import re
from pathlib import Path

GUIDE = (Path(__file__).parents[2] / "docs" / "monitoring.md").read_text(encoding="utf-8")


def test_the_examples_print_what_the_guide_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)), {})
    *statuses, alarm, step = capsys.readouterr().out.splitlines()
    assert statuses == ["learning", "watching", "alarm"]
    assert "beyond the limit of 20 mm" in alarm
    assert "mm at 2025-03-01T12:06:40" in step
