"""All that a reference's labels depend on beside its settings: the files that those name, and the code that runs."""

import ast
import hashlib
import importlib.metadata
import importlib.util
import os
import re
import shlex
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from aiida_mctheat.core import warn
from aiida_mctheat.forces.source import ForceSource

MOST_FILES = 10_000  # In a named folder. A larger one is a scratch disk or a database, and no model.
LARGEST_READ = 2e9  # Bytes in all. Files beyond that are known by their size and their time.
LARGEST_TEXT = 1 << 18  # Bytes of a file that is searched for the names of further files.
PATH_IN_TEXT = re.compile(r"[\w~./+-]*[./][A-Za-z][\w./+-]*")


def strings(value: Any) -> Iterator[str]:
    """Every text in some JSON values."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)


def _words(text: str) -> list[str]:
    """A text, and each part of it that could be a path."""
    try:
        parts = shlex.split(text)
    except ValueError:
        parts = text.split()
    return list(dict.fromkeys([text, *parts, *(piece for part in parts for piece in re.split("[=,:;]", part))]))


def _existing(word: str, folder: Path) -> Path | None:
    # Unlike those of pathlib, these functions take any text.
    path = folder / os.path.expandvars(os.path.expanduser(word))  # noqa: PTH111
    return path if word.strip() and (os.path.isfile(path) or os.path.isdir(path)) else None  # noqa: PTH112, PTH113


def is_inside(path: Path) -> bool:
    """Whether a path is relative, and stays under the working folder."""
    return not path.is_absolute() and ".." not in path.parts


def files_in(path: Path, skipped: Collection[Path] = ()) -> list[Path]:
    """A file, or all files under a folder but the hidden and the `skipped`, whose paths are resolved."""
    if path.is_file():
        return [] if path.resolve() in skipped else [path]
    files, seen = list[Path](), set[Path]()
    for place, folders, names in os.walk(path, followlinks=True):
        real = Path(place).resolve()
        if real in seen or real in skipped:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__pycache__")))
        paths = (Path(place, name) for name in sorted(names) if not name.startswith("."))
        files += [file for file in paths if file.is_file() and file.resolve() not in skipped]
        if len(files) > MOST_FILES:
            warn(f"{path} holds over {MOST_FILES} files, so stored labels will not notice a change in it")
            return []
    return files


def _mentioned(path: Path, folder: Path) -> Iterator[tuple[str, Path]]:
    """The names and the paths of the files that a small text file names, from `folder` or from beside itself."""
    if path.stat().st_size > LARGEST_TEXT or not os.access(path, os.R_OK) or b"\0" in (content := path.read_bytes()):
        return
    for token in dict.fromkeys(re.findall(r"[\w~./+-]+", content.decode(errors="replace"))):
        if len(token) < 1000 and PATH_IN_TEXT.fullmatch(token):
            for place in (folder, path.parent):
                if (found := _existing(token, place)) and found.is_file():
                    yield token, found


def named_paths(reference: ForceSource, folder: Path) -> dict[str, Path]:
    """The files and folders that the settings name, by the word that names them. Relative ones start in `folder`."""
    settings = {name: value for name, value in reference.as_dict().items() if name != "method"}
    found = {}
    for word in (word for text in strings(settings) for word in _words(text)):
        path = _existing(word, folder) or reference.find(word, folder)
        if path and path.resolve() not in folder.resolve().parents:
            found[word] = path
    return found


def input_files(reference: ForceSource, folder: Path, skipped: Collection[Path] = ()) -> dict[str, Path]:
    """Each file that the labels may depend on, but the `skipped`, by a name that outlasts a move of `folder`.

    They are those that the settings name, the source of a calculator, and any that such files name in turn.
    """
    skipped = {path.resolve() for path in skipped}
    files = {
        os.path.normpath(Path(word, file.relative_to(path))): file
        for word, path in named_paths(reference, folder).items()
        for file in files_in(path, skipped)
    }
    files |= {f"module {name}": path for name, path in _code(reference)[0].items()}
    waiting, known = list(files.values()), {path.resolve() for path in files.values()} | skipped
    while waiting:
        for name, path in _mentioned(waiting.pop(0), folder):
            if path.resolve() not in known:
                known.add(path.resolve())
                key = os.path.normpath(path.relative_to(folder) if path.is_relative_to(folder) else name)
                while key in files:
                    key += "'"
                files[key] = path
                waiting.append(path)
    return files


def digests(files: dict[str, Path]) -> dict[str, str]:
    """What stands for the contents of each file."""
    found, read = {}, 0
    for name, path in files.items():
        status = path.stat()
        if read + status.st_size > LARGEST_READ or not os.access(path, os.R_OK):
            found[name] = f"{status.st_size} bytes at {status.st_mtime_ns}"
            continue
        read += status.st_size
        with path.open("rb") as stream:
            found[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


def versions(reference: ForceSource) -> dict[str, str]:
    """Those of the installed packages that compute the labels, by name."""
    found, providers = dict[str, str](), None
    for package in sorted(_code(reference)[1]):
        names = [package]
        if not any(importlib.metadata.distributions(name=package)) and _roots(package):
            providers = providers or importlib.metadata.packages_distributions()  # which is slow
            names = providers.get(package, [])
        for name in names:
            found |= {f"version of {name}": each.version for each in importlib.metadata.distributions(name=name)}
    return found


def _code(reference: ForceSource) -> tuple[dict[str, Path], set[str]]:
    """The source files behind a calculator by name, and the packages that it uses. Nothing is imported."""
    if not (target := reference.import_path):
        return {}, set(reference.packages)
    first, *inner = target.replace(":", ".").split(".")[:-1] or [""]
    sources, packages, waiting = dict[str, Path](), set(reference.packages), [first]
    while waiting:
        package = waiting.pop()
        if package in packages or package in sys.stdlib_module_names or package == __name__.partition(".")[0]:
            continue
        packages.add(package)
        for root in _roots(package):
            if {"site-packages", "dist-packages"} & set(root.parts):  # its version stands for the rest
                module = root.joinpath(*inner)
                if inner and not (module.is_dir() or module.with_suffix(".py").exists()):  # a class, with its method
                    module = module.parent
                paths = [root, module.with_suffix(".py"), module / "__init__.py"] if package == first else []
                paths = [path for path in paths if path.is_file()]
            else:
                paths = [path for path in files_in(root) if path.suffix in (".py", ".so")]
                waiting += [name for path in paths for name in _imports(path)]
            sources |= {str(path.relative_to(root.parent)): path for path in paths}
    return dict(sorted(sources.items())), packages


def _roots(package: str) -> list[Path]:
    """The file of a top-level module, or the folders of a package."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return []
    places = spec and (spec.submodule_search_locations or [str(spec.origin)])
    return [Path(place) for place in places or () if Path(place).exists()]


def _imports(path: Path) -> Iterator[str]:
    """The top-level packages that a source file imports."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
