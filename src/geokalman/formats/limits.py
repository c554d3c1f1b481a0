"""How large an input may be, packed and unpacked."""

from geokalman.errors import InputError

MAX_BYTES = 2 << 30
MAX_COMPRESSION = 200  # real records shrink 5 to 30 times
_ALWAYS_UNPACKED = 64 << 20


def unpacked_limit(packed: int) -> int:
    """The most bytes to which `packed` compressed bytes may grow."""
    return min(MAX_BYTES, max(_ALWAYS_UNPACKED, MAX_COMPRESSION * packed))


def too_large(name: str, limit: int) -> InputError:
    """The refusal of a file that passes a limit on size."""
    return InputError(
        f"{name} holds more than the limit of {limit / 2**20:,.0f} MiB. Split it, or unpack it first."
    )
