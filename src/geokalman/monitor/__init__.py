"""Live monitoring: bytes (sources, ports) -> rows (parsing, site) -> estimates and alarms (watch) -> files (journal).

`rules` says when an alarm is raised and cleared, and `thresholds` has its numbers.

Every decision depends on the lines before it alone, never on where a run began or ended.
"""
