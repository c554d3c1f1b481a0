"""Two rows of headings: one names the points, and the other the columns that each point has."""

from collections import Counter

from geokalman.formats.tables.headings import MEASURED, key, parse_heading


def grouped(headings: list[str], other: list[str]) -> tuple[list[str], list[str]] | None:
    """The heading and the point of each column, if the headings repeat and the other row names each round.

    A name may stand over any column of its round, as a merged cell leaves it, or over all of them.
    """
    names = [key(parse_heading(text).name) for text in headings]
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    rounds: list[list[int]] = []
    for index, name in enumerate(names):
        if name in repeated and (not rounds or name in [names[i] for i in rounds[-1]]):
            rounds.append([])
        if name in repeated:
            rounds[-1].append(index)
    # Where an axis occurs once, what repeats is its sigma or its unit, and the other row is a title.
    single = [text for text, name in zip(headings, names, strict=True) if name not in repeated]
    if len(rounds) < 2 or any(parse_heading(text).role in MEASURED for text in single):
        return None
    if len(other) == len(rounds) and all(other):  # blanks separate the cells, so none can be empty
        starts = dict(zip((each[0] for each in rounds), other, strict=True))
        other = [starts.get(index, "") for index in range(len(headings))]
    other = _padded(other, len(headings))
    points = [""] * len(headings)
    for indices in rounds:
        named = {other[index] for index in indices} - {""}
        if len(named) != 1 or named & set(points):
            return None
        for index in indices:
            (points[index],) = named
    return [text or other[index] for index, text in enumerate(headings)], points


def spread(headings: list[str], points: list[str]) -> tuple[list[str], list[str]] | None:
    """The same for headings that each span the columns of all points, whose names repeat in the row below."""
    counts = Counter(filter(None, points))
    if len(counts) < 2 or min(counts.values()) < 2 or points[0]:
        return None
    filled = _padded(headings, len(points))
    for index in range(1, len(points)):
        filled[index] = filled[index] or (filled[index - 1] if points[index] else "")
    points = _padded(points, len(filled))
    pairs = [pair for pair in zip(filled, points, strict=True) if pair[1]]
    return (filled, points) if len(set(pairs)) == len(pairs) else None


def _padded(cells: list[str], size: int) -> list[str]:
    return cells + [""] * (size - len(cells))
