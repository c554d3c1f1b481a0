"""Finding the sentences of an NMEA 0183 log, and reading their fields."""

import numpy as np
import polars as pl

from geokalman._typing import Booleans, Floats, Integers
from geokalman.formats import timescales
from geokalman.formats.fields import lines_of
from geokalman.formats.source import Source

# The three characters after the talker, with the comma that ends the name: GGAH is another antenna's.
_KINDS = ("GGA,", "GNS,", "RMC,", "ZDA,", "GST,")
_GGK = "PTNL,GGK,"


class Sentences:
    """The sentences of one type, split into fields that are numbered as in the standard."""

    def __init__(self, found: pl.DataFrame, kind: str, fields: int) -> None:
        found = found.filter(pl.col("kind") == (_GGK if kind == "GGK" else f"{kind},"))
        self.kind = kind
        self.lines: Integers = found["line"].to_numpy()
        self.places: Integers = found["place"].to_numpy()
        self.sound: Booleans = found["sound"].to_numpy()
        self.closed: Booleans = found["closed"].to_numpy()
        body = found["body"].str.strip_prefix("PTNL,") if kind == "GGK" else found["body"]
        self.fields = body.str.split_exact(",", fields).struct.unnest()

    def __len__(self) -> int:
        return len(self.lines)

    def text(self, index: int) -> pl.Series:
        return self.fields.to_series(index)

    def has(self, index: int) -> Booleans:
        return self.text(index).is_not_null().to_numpy()

    def number(self, index: int) -> Floats:
        return to_number(self.text(index))

    def seconds(self) -> Floats:
        return timescales.clock(*timescales.split_digits(self.number(1)))

    def angle(self, index: int, positive: str, negative: str) -> Floats:
        degrees, minutes = timescales.split_hundreds(self.number(index))
        side = self.text(index + 1)
        sign = side.eq_missing(positive).to_numpy() * 1.0 - side.eq_missing(negative).to_numpy()
        return np.where(
            (minutes <= 60) & (degrees >= 0) & (sign != 0), (degrees + minutes / 60) * sign, np.nan
        )

    def matches(self, index: int, pattern: str) -> Booleans:
        return self.text(index).str.contains(pattern).fill_null(False).to_numpy()

    def holds_counts(self, *indices: int) -> Booleans:
        """Whether these fields are there, and have no decimals."""
        whole = [~self.text(i).str.contains(".", literal=True).fill_null(True).to_numpy() for i in indices]
        return np.asarray(np.logical_and.reduce(whole))

    def holds_angle(self, index: int) -> Booleans:
        """Whether a field is empty, or has degrees and minutes before its decimal point."""
        text = self.text(index)
        return ((text.str.find(".", literal=True) >= 3) | (text == "")).fill_null(False).to_numpy()

    def decimals(self, index: int) -> Integers:
        text = self.text(index)
        after = text.str.len_bytes().cast(pl.Int64) - text.str.find(".", literal=True).cast(pl.Int64) - 1
        return after.fill_null(0).clip(0, 15).to_numpy()


def to_number(text: pl.Series) -> Floats:
    """NaN for a field that is empty or no number."""
    values = text.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.abs(values) < 1e9, values, np.nan)


def find_sentences(source: Source) -> pl.DataFrame:
    """Every sentence that is used, wherever on its line it starts, with the verdict of its checksum."""
    text, parts = pl.col("text"), pl.col("text").str.split_exact("*", 1)
    kind = pl.when(text.str.starts_with("P")).then(pl.when(text.str.starts_with(_GGK)).then(pl.lit(_GGK)))
    found = (
        pl.DataFrame({"text": lines_of(source.data).str.split("$").list.slice(1)})
        .with_row_index("line", offset=1)
        .explode("text")
        .with_columns(kind=kind.otherwise(text.str.slice(2, 4)))
        .filter(pl.col("kind").is_in([*_KINDS, _GGK]))
        .with_row_index("place")
        .select("kind", pl.col("line", "place").cast(pl.Int64), parts.struct.rename_fields(["body", "end"]))
        .unnest("text")
    )
    stated = found["end"].str.slice(0, 2).str.pad_end(2, "?").str.to_integer(base=16, strict=False)
    lengths = found["body"].str.len_bytes().cast(pl.Int64).to_numpy()
    joined = np.frombuffer(found["body"].str.join("").cast(pl.Binary).item(), dtype=np.uint8)
    computed = np.bitwise_xor.reduceat(joined, np.cumsum(lengths) - lengths) if len(joined) else lengths
    return found.with_columns(
        closed=stated.is_not_null(), sound=(stated == pl.Series(computed)).fill_null(found["end"].is_null())
    )
