"""Where imports come from: never the current folder, which may be a stranger's model.

This runs before the path is safe, so it imports only what every interpreter has already loaded.
"""

# ruff: noqa: PTH112, PTH118, PTH120

import os
import sys

_PACKAGE = os.path.dirname(os.path.realpath(__file__))
_HOME = os.path.dirname(_PACKAGE)


def without_folders(entries: list[str], *folders: str) -> list[str]:
    """Return the entries of an import path, less the current folder and `folders`.

    The folder that holds this package stays, as do those of Python and its installed packages.
    """
    needed = {_HOME, os.path.realpath(os.path.dirname(os.__file__))}
    unsafe = {_real(folder) for folder in (os.curdir, *folders)} - needed
    return [
        entry
        for entry in entries
        if _real(entry) not in unsafe or _real(entry).endswith(("site-packages", "dist-packages"))
    ]


def _real(folder: str) -> str:
    try:
        return os.path.realpath(folder)
    except OSError:  # The current folder has been deleted.
        return ""


def guard_main() -> None:
    """Under `python -m anyprec_quant`, take the current folder off the path, as `-P` would.

    Python has read PYTHONSAFEPATH before this runs, so setting it protects only our children.
    """
    # While Python looks for the module, argv[0] is "-m", and stands where the module's name did.
    if getattr(sys, "argv", [])[:1] != ["-m"] or len(sys.argv) > len(sys.orig_argv):
        return
    module = sys.orig_argv[-len(sys.argv)]
    if module.startswith("-"):  # As in -Bmanyprec_quant.
        module = module.partition("m")[2]
    if module.partition(".")[0] == __package__:
        sys.path[:] = without_folders(sys.path)
        os.environ["PYTHONSAFEPATH"] = "1"


def mount_kernels() -> None:
    """Stand in for the link to `kernels/`, which git without symlinks checks out as a text file."""
    if os.path.isdir(os.path.join(_PACKAGE, "kernels")):
        return
    from importlib.machinery import ModuleSpec
    from importlib.util import module_from_spec

    spec = ModuleSpec(f"{__package__}.kernels", None, is_package=True)
    spec.submodule_search_locations = [os.path.join(_HOME, "kernels")]
    kernels = sys.modules.setdefault(spec.name, module_from_spec(spec))
    vars(sys.modules[__package__])["kernels"] = kernels
