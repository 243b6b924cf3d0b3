"""Copy a model's companion files to an output."""

import shutil
import warnings
from pathlib import Path

from . import companions
from .folder import CONFIG, INDEX, read_index, shard_names


def copy_companions(source: Path, target: Path) -> None:
    """Copy the tokenizer, licence and the like byte for byte, and name what is left out.

    Their modes follow the umask.
    """
    here, outside, unreadable = companions.list_folder(source)
    sizes = here
    if source.parent.name == "snapshots":
        from .sources import hub

        sizes = (hub.list_snapshot(source) or {}) | here  # Also what was never downloaded.
    kept = companions.choose(sizes, companions.module_folders(source))
    own = {CONFIG, INDEX, *shard_names(read_index(source))}
    for name in kept:
        if name in here and name not in own:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, target / name)
    others = {name for name in sizes if not companions.is_hidden(name)} - {*kept, *outside}
    reasons = {
        "links that lead out of the model's folder": set(outside) - own,
        "other weights or large files": others - own,
        "not readable as files": set(unreadable),
    }
    for reason, names in reasons.items():
        if names:
            named = companions.name_briefly(names, kept)
            warnings.warn(
                f"Left out of the output, as {reason}: {named}. Copy in any that you need.",
                stacklevel=2,
            )
