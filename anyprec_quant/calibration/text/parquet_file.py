"""The rows of a Parquet file, a few at a time."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError, first_line

from .decoding import unreadable
from .shapes import FIELDS, field_name, is_known

BATCH_ROWS = 64


def is_parquet(path: Path) -> bool:
    try:
        if not path.is_file():  # Looking into a pipe would use it up.
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise unreadable(path, error) from error


def read_parquet(path: Path, column: str | None) -> Generator[tuple[str, Any], None, None]:
    """Each row with its place. Beside a plain text column, unknown ones are not read."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise AnyprecError(
            f"{path} is a Parquet file, which needs pyarrow: pip install 'anyprec-quant[parquet]'."
        ) from None
    try:
        with path.open("rb") as raw, pyarrow.parquet.ParquetFile(raw) as file:
            names = file.schema_arrow.names
            wanted = FIELDS | {field_name(column), field_name(column).partition(".")[0]}
            lone = column is None and len(names) == 1 and not is_known(names)
            known = _holds(names, column or "text")
            columns = [name for name in names if field_name(name) in wanted] if known else None
            batches = file.iter_batches(BATCH_ROWS, columns=columns, use_threads=False)
            rows = (without_padding(row) for batch in batches for row in batch.to_pylist())
            for number, row in enumerate(rows, 1):
                yield f"{path}, row {number}", row[names[0]] if lone else row
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise AnyprecError(
            f"{path} is a damaged Parquet file ({first_line(error)}). Fetch it again."
        ) from error


def without_padding(row: dict[str, Any]) -> dict[str, Any]:
    """Arrow gives every object in a column the keys of all the others, as nulls. Drop those."""

    def strip(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strip(inner) for key, inner in value.items() if inner is not None}
        return [strip(inner) for inner in value] if isinstance(value, list) else value

    return {key: strip(v) if isinstance(v, list) else v for key, v in row.items()}


def _holds(names: list[str], column: str) -> bool:
    return any(
        field_name(name) in map(field_name, (column, column.split(".")[0])) for name in names
    )
