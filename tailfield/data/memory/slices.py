"""Working through an array in parts, so that temporaries stay small."""

from collections.abc import Iterator


def bounded_slices(count: int, width: int, size: int = 2**16) -> Iterator[slice]:
    """Runs of `count` items of `width` values each, which hold about `size` values a run."""
    step = max(1, size // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
