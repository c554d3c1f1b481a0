"""The project's checks. Plain `nox` runs lint, types and tests."""

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.default_venv_backend = "venv"


@nox.session
def lint(session: nox.Session) -> None:
    """Check all code with ruff."""
    session.install("ruff~=0.17.8")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Check the source with mypy in strict mode."""
    session.install("-e", ".[dask]", "mypy")
    session.run("mypy")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests. Arguments after -- go to pytest."""
    session.install("-e", ".[test]")
    session.run("pytest", *(session.posargs or ["-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"]))


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Time each workload beside its peers, and print the ratios. Run nothing else meanwhile."""
    session.install("-e", ".[benchmark]")
    session.run("pytest", "benchmarks", *session.posargs)
