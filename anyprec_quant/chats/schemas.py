"""Read and check JSON schemas. llguidance judges what they mean."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError, BadArgument, first_line

from .control_tokens import check_texts

Schema = dict[str, Any]
MAX_SCHEMA_CHARACTERS = 100_000
MAX_DEPTH = 64
# These say nothing of which values fit.
ANNOTATIONS = frozenset(
    ["title", "description", "default", "examples", "deprecated", "$comment", "$schema"]
)
_TYPES = frozenset(["null", "boolean", "integer", "number", "string", "array", "object"])


def read_schema(given: Mapping[str, Any] | str | os.PathLike[str]) -> Schema:
    """Return a checked schema from a mapping, from JSON text, or from a file of JSON."""
    if isinstance(given, str | os.PathLike):
        is_json = isinstance(given, str) and given.lstrip().startswith("{")
        try:
            given = json.loads(str(given) if is_json else _read_start(Path(given).expanduser()))
        except (OSError, ValueError, RecursionError) as error:
            raise BadArgument(
                "schema",
                f"must be JSON, or a file of JSON of at most {MAX_SCHEMA_CHARACTERS:,} "
                f"characters ({first_line(error)}).",
            ) from None
    return check_schema(given, "The schema")


def check_schema(schema: object, name: str) -> Schema:
    """Refuse a schema that is no JSON object, or is too large. `name` begins the message."""
    if not isinstance(schema, Mapping):
        raise AnyprecError(f'{name} is not a JSON object. Write it as {{"type": ...}}.')
    check_depth(schema, name)
    try:
        text = json.dumps(schema, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise AnyprecError(f"{name} is not JSON ({first_line(error)}). Correct it.") from None
    check_texts([text])
    if len(text) > MAX_SCHEMA_CHARACTERS:
        raise AnyprecError(
            f"{name} is past the limit of {MAX_SCHEMA_CHARACTERS:,} characters. Shorten it."
        )
    return dict(schema)


def check_depth(value: object, name: str) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        nested = (each for each in level if isinstance(each, dict | list))
        level = [v for each in nested for v in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise AnyprecError(f"{name} is nested more than {MAX_DEPTH} deep. Flatten it.")


def properties_of(schema: Schema) -> dict[str, Any]:
    properties = schema.get("properties")
    return properties if isinstance(properties, dict) else {}


def types_of(schema: object) -> set[str]:
    """Return the JSON types that a schema names, itself or in its `anyOf` or `oneOf`."""
    if not isinstance(schema, dict):
        return set()
    named = schema.get("type")
    types = {each for each in (named if isinstance(named, list) else [named]) if type(each) is str}
    alternatives = schema.get("anyOf") or schema.get("oneOf")
    return types.union(*map(types_of, alternatives if isinstance(alternatives, list) else []))


def outline_of(parameters: Schema) -> Schema:
    """Reduce a function's parameters to their names, their types, and which are required."""
    properties = {}
    for key, schema in properties_of(parameters).items():
        types = sorted(types_of(schema) & _TYPES)
        properties[key] = {"type": types if types[1:] else types[0]} if types else {}
    listed = parameters.get("required")
    required = [key for key in properties if isinstance(listed, list) and key in listed]
    is_open = not properties or bool(parameters.get("additionalProperties", True))
    return {"properties": properties, "required": required, "additionalProperties": is_open}


def is_bare_string(schema: object) -> bool:
    """Tell whether a schema takes any string or one of a list, which a call need not quote."""
    return (
        isinstance(schema, dict)
        and schema.get("type") == "string"
        and schema.keys() <= ANNOTATIONS | {"type", "enum"}
    )


def _read_start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16 * MAX_SCHEMA_CHARACTERS)  # Room for indentation.
