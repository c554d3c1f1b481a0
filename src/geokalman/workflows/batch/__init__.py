"""A backlog of campaigns."""
