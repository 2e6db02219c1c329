"""The shipped cases, and copies of them that stand on their own."""

import re
from pathlib import Path

from fem_epi.errors import InputError, suggestion
from fem_epi.files import shipped_folder, write_atomically

_SHIPPED_FILE = re.compile(r'"(?:\.\./)+meshes/([^"/]+)"')


def examples() -> dict[str, Path]:
    root = shipped_folder() / "cases"
    folders = sorted(
        (file.parent for file in root.rglob("case.toml")), key=lambda path: (len(path.parts), path)
    )
    return {folder.relative_to(root).as_posix(): folder for folder in folders}


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copies the case with its mesh and that mesh's credit. Nothing that exists is replaced."""
    source = _find(name)
    text = (source / "case.toml").read_text(encoding="utf-8")
    contents = {path.name: path.read_bytes() for path in sorted(source.iterdir()) if path.is_file()}
    contents["case.toml"] = _SHIPPED_FILE.sub(r'"\1"', text).encode()
    for mesh in _SHIPPED_FILE.findall(text):
        contents[mesh] = (shipped_folder() / "meshes" / mesh).read_bytes()
        contents["CREDITS.md"] = (shipped_folder() / "meshes" / "README.md").read_bytes()
    for path in (folder / file for file in contents):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path}: already exists. Choose another folder for the new case.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, data in contents.items():
        write_atomically(folder / file, data)
    return [folder / file for file in contents]


def _find(name: str) -> Path:
    known = examples()
    by_last_part = {folder.name: folder for folder in known.values()}
    if found := known.get(name) or by_last_part.get(name):
        return found
    hint = suggestion(name, by_last_part)
    listing = f" The examples are: {', '.join(known)}."
    raise InputError(
        f"--from: no example is named '{name}'.{f' {hint}' if hint.endswith('?') else ''}{listing}"
    )
