"""Live monitoring: bytes (feeds) -> rows (parsing, site) -> estimates and alarms (watch) -> files (journal).

Every decision depends on the lines before it alone, never on where a run began or ended.
"""
