"""A `Document` as terminal text, as JSON and as an HTML page with its plots."""
