"""The project's own files. Each carries a version."""
