"""How work is divided among ranks."""

from collections.abc import Callable, Iterator


def block(count: int, parts: int, index: int) -> range:
    """Cut `count` items into `parts` blocks whose lengths differ by at most one, and return block `index`."""
    return range(count * index // parts, count * (index + 1) // parts)


def rounds(count: int, parts: int, index: int, chunk: int) -> list[slice]:
    """Return block `index` in chunks. Every block gets equally many chunks, so collectives between them match."""
    mine = block(count, parts, index)
    longest = -(-count // parts)
    starts = range(mine.start, mine.start + longest, chunk)
    return [slice(min(start, mine.stop), min(start + chunk, mine.stop)) for start in starts]


def chunks(count: int, chunk: int) -> Iterator[slice]:
    """Cut `count` items into consecutive slices of at most `chunk`."""
    return (slice(start, min(start + chunk, count)) for start in range(0, count, chunk))


def tiles(rows: int, columns: int, ranks: int, load: Callable[[range, int], int]) -> list[tuple[range, range]]:
    """Return each rank's rows and columns on the 2D process grid whose busiest rank does least.

    `load` gives the work of some rows with so many columns. Ranks beyond the grid get nothing.
    """

    def busiest(height: int) -> int:
        widest = -(-columns // min(ranks // height, columns))
        return max(load(block(rows, height, i), widest) for i in range(height))

    height = min(range(min(rows, ranks), 0, -1), key=busiest)
    width = min(ranks // height, columns)
    busy = [(block(rows, height, i), block(columns, width, j)) for i in range(height) for j in range(width)]
    return busy + [(range(0), range(0))] * (ranks - len(busy))
