"""Read a model's card: its README.md, with the Hub's metadata at the top.

`huggingface_hub.ModelCard` is not used: it would rewrite the language `no` as `false`.
"""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from anyprec_quant.files.documents import decode

README = "README.md"
OUR_MARK = "<!-- anyprec -->"  # In a card, what we wrote starts with this.
_MOST_METADATA = 2**18  # Past this many characters it is not parsed, which is slow.
_METADATA = re.compile(r"\A\s*---[ \t]*\n(.*?)^---[ \t]*(?:\n|\Z)", re.DOTALL | re.MULTILINE)


class Card(NamedTuple):
    """A model's README.md, in its two parts."""

    metadata: str
    """The YAML between the two lines of dashes at its top."""
    body: str

    def labels(self) -> dict[str, str]:
        """Return the fields of the metadata that are text. Of a list, that is its first item."""
        fields = _parse(self.metadata.expandtabs())  # The Hub takes tabs where PyYAML does not.
        if fields is None:
            warnings.warn(
                f"The metadata in the model's {README} is too long or is not valid YAML, so its "
                "licence and pipeline_tag are not read. Correct it.",
                stacklevel=1,  # The card is read more than once; from one place, this is said once.
            )
            return {}
        firsts = {key: as_list(value)[0] for key, value in fields.items() if value}
        return {key: first.strip() for key, first in firsts.items() if isinstance(first, str)}

    def fields(self) -> dict[str, Any] | None:
        """Return all the metadata, or None if it cannot be read and then written out again."""
        if (fields := _parse(self.metadata)) is None:
            return None
        # Aliases can make a small document huge when it is written out.
        events = yaml.parse(self.metadata)
        return None if any(isinstance(event, yaml.AliasEvent) for event in events) else fields


def read_card(folder: Path, errors: str = "replace") -> Card:
    """Return a model's card, which is empty if it has none. `errors` is as for `bytes.decode`."""
    path = folder / README
    if not path.is_file():
        return Card("", "")
    text = "".join(decode([path.read_bytes()], f"the model's {README}", errors))
    found = _METADATA.match(text)
    return Card(found[1], text[found.end() :]) if found else Card("", text)


def as_list(field: object) -> list[object]:
    """Return the items of a field, which a card may give as one value or as a list."""
    return field if isinstance(field, list) else [field]


def _parse(metadata: str) -> dict[str, Any] | None:
    """Return the fields of a card's YAML, or None if it cannot be read as fields."""
    if len(metadata) > _MOST_METADATA:
        return None
    try:
        fields = yaml.load(metadata, _TextLoader) or {}
    except (yaml.YAMLError, ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


class _TextLoader(yaml.SafeLoader):
    """The Hub reads YAML 1.2, in which `no` is Norwegian and not false."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Leave out YAML 1.1's merging of mappings, by which a small document can grow huge."""


_TextLoader.add_constructor(
    "tag:yaml.org,2002:bool",
    lambda _, node: {"true": True, "false": False}.get(str(node.value).lower(), node.value),
)
