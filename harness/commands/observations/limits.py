"""How large a file may be. Each reader checks before it unpacks, so that a refusal is quick."""

from harness.errors import InputError

TEXT_LIMIT = 64 * 2**20
BINARY_LIMIT = 2**30
"""Both limits are in bytes after unpacking. A number counts as at least 8."""
MOST_EXAMPLES = 100_000
MOST_OTHER_ROWS = 1_000
"""While a file is read, this many more rows are allowed, since they may turn out to be titles and headers."""


def check_text(source: object, size: int) -> None:
    if size > TEXT_LIMIT:
        raise InputError(
            f"{source}: its text is past the limit of {TEXT_LIMIT >> 20} MiB; split it, or save it as NPY or Parquet"
        )


def check_binary(source: object, size: int) -> None:
    if size > BINARY_LIMIT:
        raise InputError(f"{source}: {size / 2**20:.0f} MiB is past the limit of {BINARY_LIMIT >> 20} MiB; split it")


def check_examples(source: object, rows: int, *, so_far: bool = False) -> None:
    if rows > MOST_EXAMPLES + (MOST_OTHER_ROWS if so_far else 0):
        count = "its" if so_far else f"{rows:,}"
        raise InputError(f"{source}: {count} examples are past the limit of {MOST_EXAMPLES:,}; split the file")
