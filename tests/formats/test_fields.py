"""The column-wise reader of aligned lines, against Python's own `float`."""

import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from geokalman.formats.aligned import read_aligned
from geokalman.formats.fields import read_fields
from geokalman.formats.source import Source


def printed(rng, count):
    forms = [(rng.randrange(10), rng.randrange(-2, 5), rng.choice([0, 1, -1])) for _ in range(5)]
    return "".join(
        " ".join(f"{rng.gauss(mean, 0.3) * 10**size:16.{decimals}f}" for decimals, size, mean in forms) + "\n"
        for _ in range(count)
    )


@pytest.mark.parametrize("seed", range(20))
def test_aligned_lines_give_the_same_floats(seed):
    rng = random.Random(seed)
    lines = printed(rng, rng.choice([1, 31, 100])).encode().splitlines(keepends=True)
    out = np.empty((3, len(lines)))
    assert read_aligned(np.frombuffer(b"".join(lines), np.uint8), lines[0], 5, [4, 0, 2], out)
    expected = np.array([[float(field) for field in line.split()] for line in lines]).T[[4, 0, 2]]
    assert_array_equal(out, expected)
    assert_array_equal(np.signbit(out), np.signbit(expected))


def test_one_changed_character_never_gives_a_wrong_number():
    rng = random.Random(0)
    for _ in range(400):
        text = list(printed(rng, 8))
        text[rng.randrange(len(text) - 1)] = rng.choice(" -.5x\n")
        expected = []
        for line in "".join(text).splitlines():
            try:
                a, b, c, d, e = map(float, line.split())
                expected.append([a, b, c, d, e])
            except ValueError:
                pass
        field, _, _ = read_fields(Source("a", "".join(text).encode()), 5, range(5), is_header=lambda _: False)
        assert_array_equal(
            np.column_stack(list(field.values())), [r for r in expected if np.abs(r).max() < 1e15]
        )
