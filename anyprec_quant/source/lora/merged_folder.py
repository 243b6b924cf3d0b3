"""The folder of a fine-tuned model without its weights: its config, tokenizer, card and licences.

transformers and every output take these from one folder. So the base's files and the adapter's
are put together in a temporary one, which lasts until the process ends.
"""

import atexit
import filecmp
import shutil
import tempfile
from pathlib import Path
from typing import Any

import yaml

from anyprec_quant.files.documents import read_json, write_json
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.source.auxiliary_files import (
    is_licence,
    is_vocabulary,
    list_auxiliary_files,
)
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.readme import README, Card, as_list, read_card

_TOKENIZER = "tokenizer.json"
_TOKENIZER_CONFIG = "tokenizer_config.json"
_TEMPLATE = "chat_template.jinja"
_TEMPLATES = (_TEMPLATE, "chat_template.json", "additional_chat_templates/")
_LICENCE_FIELDS = ("license", "license_name", "license_link")
# On the Hub, these would say that the output needs PEFT and a base model.
_ADAPTER_TAGS = ("peft", "lora", "adapter")


def make_merged_folder(
    base: Path, adapter: Path, config: dict[str, Any], origin: Origin | None
) -> Path:
    """Return a new folder with the fine-tune's files. The adapter's win over the base's.

    Outputs take their name and their origin from the folder's path. So it is named after the
    adapter, and with an `origin` it lies as that snapshot would in the Hub's cache.
    """
    root = Path(tempfile.mkdtemp(prefix="anyprec-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    published = Origin.of_snapshot(adapter)
    name = published.repo.rpartition("/")[2] if published else adapter.name
    folder = origin.snapshot_in(root) if origin else root / name
    folder.mkdir(parents=True)
    for file, path in _choose_files(base, adapter).items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, folder / file)
    write_json(folder / CONFIG, config)
    template = _tokenizer_config(base).get("chat_template")
    if isinstance(template, str) and not _has_template(folder):
        (folder / _TEMPLATE).write_bytes(template.encode(errors="replace"))
    if adapter != base:
        (folder / README).write_bytes(_merge_cards(base, adapter).encode(errors="surrogateescape"))
    return folder


def find_token_without_row(folder: Path, config: dict[str, Any]) -> str | None:
    """Return an added token that chats need and the embeddings lack, if there is one.

    PEFT does not always notice that the embeddings were resized, and then saves no new rows.
    """
    text_config = config.get("text_config")
    rows = (text_config if isinstance(text_config, dict) else config).get("vocab_size")
    if not isinstance(rows, int) or not (folder / _TOKENIZER).exists():
        return None
    tokenizer = _tokenizer_config(folder)
    used = f"{tokenizer.get('chat_template')} {tokenizer.get('eos_token')} "
    if (folder / _TEMPLATE).exists():
        used += (folder / _TEMPLATE).read_bytes().decode(errors="replace")
    for token in as_list(read_json(folder / _TOKENIZER).get("added_tokens")):
        match token:
            case {"id": int(number), "content": str(text)} if number >= rows and text in used:
                return text
    return None


def _choose_files(base: Path, adapter: Path) -> dict[str, Path]:
    """Return where each file comes from. Loaders must not find a tokenizer of mixed parts."""
    files = {name: base / name for name in list_auxiliary_files(base)}
    own = list_auxiliary_files(adapter)
    if any(map(is_vocabulary, own)):
        files = {name: path for name, path in files.items() if not is_vocabulary(name)}
    if _has_template(adapter):
        files = {name: path for name, path in files.items() if not name.startswith(_TEMPLATES)}
    for name in own:
        if is_licence(name) and name in files:  # The base's terms hold for its weights still.
            if not filecmp.cmp(files[name], adapter / name, shallow=False):
                files[Path(name).with_name(f"adapter-{Path(name).name}").as_posix()] = (
                    adapter / name
                )
        else:
            files[name] = adapter / name
    return files


def _has_template(folder: Path) -> bool:
    is_inline = bool(_tokenizer_config(folder).get("chat_template"))
    return is_inline or any((folder / name).exists() for name in _TEMPLATES)


def _tokenizer_config(folder: Path) -> dict[str, Any]:
    is_own = _TOKENIZER_CONFIG in list_auxiliary_files(folder)
    return read_json(folder / _TOKENIZER_CONFIG) if is_own else {}


def _merge_cards(base: Path, adapter: Path) -> str:
    """Return the adapter's card as that of a whole model, with the base's fields where it lacks."""
    first, second = _read_own_card(base), _read_own_card(adapter)
    inherited, own = first.fields() or {}, second.fields() or {}
    dropped = (*_LICENCE_FIELDS, "base_model", "base_model_relation", "library_name")
    fields = {key: value for key, value in (inherited | own).items() if key not in dropped}
    # PEFT writes these two itself, of the adapter.
    fields |= {key: inherited[key] for key in ("library_name", "pipeline_tag") if key in inherited}
    tags = map(str, as_list(fields.get("tags") or []))
    fields["tags"] = [t for t in tags if t not in _ADAPTER_TAGS and not t.startswith("base_model:")]
    fields |= _merge_licences(first.labels(), second.labels())
    if origin := Origin.of_snapshot(base):
        fields |= {"base_model": origin.repo, "base_model_relation": "finetune"}
    named = f"[{origin.repo}](https://huggingface.co/{origin.repo})" if origin else "its base model"
    metadata = yaml.safe_dump(fields, allow_unicode=True, sort_keys=False)
    note = f"A LoRA adapter is merged into {named}, whose licence applies too."
    return f"---\n{metadata}---\n\n{note}\n\n{second.body.lstrip()}"


def _read_own_card(folder: Path) -> Card:
    """Return a folder's card, unless that is a link to a file elsewhere."""
    is_own = README in list_auxiliary_files(folder)
    return read_card(folder, "surrogateescape") if is_own else Card("", "")


def _merge_licences(base: dict[str, str], adapter: dict[str, str]) -> dict[str, str]:
    """Return a card's fields for the licence. Where the two differ, both apply and are named."""
    fields = {key: value for key, value in (adapter | base).items() if key in _LICENCE_FIELDS}
    names = [labels.get("license_name") or labels.get("license") for labels in (base, adapter)]
    if all(names) and names[0] != names[1]:
        fields |= {"license": "other", "license_name": f"{names[0]}-and-{names[1]}"}
    return fields
