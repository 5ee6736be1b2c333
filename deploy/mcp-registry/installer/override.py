"""gatepost's part of docker-compose.override.yml, the one extra file that the registry's build_and_run.sh loads.

Compose merges the YAML documents of one file as it merges files. So gatepost's part is a document of its own at the end,
and the operator's text above it is never parsed or rewritten.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from . import Failure

FILE = Path("docker-compose.override.yml")
BEGIN = "# BEGIN gatepost. Its commands `add` and `remove` own the rest of this file. Put your own settings above."
END = "# END gatepost"
PART = re.compile(
    rf"(?:\A|\n){re.escape(BEGIN)}\n(?P<document>.*)^{END} (?P<digest>\w+)\s*\Z",
    re.MULTILINE | re.DOTALL,
)


def read() -> str:
    try:
        return FILE.read_bytes().decode() if FILE.exists() else ""
    except UnicodeDecodeError as error:
        raise Failure(f"{FILE} is not UTF-8: {error}") from None


def write(text: str) -> None:
    """Replaces the file in one step, or deletes it if there is no text. A link, its mode and its owner are kept."""
    if not text and not FILE.is_symlink():
        FILE.unlink(missing_ok=True)
        return
    target = FILE.resolve()
    with tempfile.NamedTemporaryFile(dir=target.parent, delete=False) as file:
        try:
            file.write(text.encode())
            file.flush()
            if target.exists():
                shutil.copymode(target, file.name)
            if os.geteuid() == 0:
                owner = (target if target.exists() else target.parent).stat()
                os.chown(file.name, owner.st_uid, owner.st_gid)
            os.replace(file.name, target)
        finally:
            Path(file.name).unlink(missing_ok=True)


def refuse_to_hide_another() -> None:
    """A plain `docker compose` loads one override file, and prefers ours to this one."""
    other = FILE.with_suffix(".yaml")
    if other.exists() and not FILE.exists():
        raise Failure(
            f"a new {FILE} would make Compose ignore your {other}. Rename yours to {FILE} first."
        )


def without_part(text: str) -> str:
    """The operator's own text."""
    if "# BEGIN gatepost" not in text and END not in text:
        return text
    part = PART.search(text)
    if not part or part["digest"] != digest(part["document"]):
        raise Failure(
            f"gatepost's part of {FILE} has been edited, or is no longer last, so nothing was changed. Move your edits "
            f"above `# BEGIN gatepost`, delete the lines from there to `{END}`, and run `add` again."
        )
    return text[: part.start()]


def with_part(own_text: str, model: Mapping[str, object]) -> str:
    document = "---\n" + as_yaml(model)
    part = f"{BEGIN}\n{document}{END} {digest(document)}\n"
    return f"{own_text}\n{part}" if own_text else part


def digest(document: str) -> str:
    return hashlib.sha256(document.encode()).hexdigest()[:12]


def as_yaml(mapping: Mapping[str, object], indent: str = "") -> str:
    """Mappings and lists get a line for each entry. All else is written as JSON, which is YAML too."""
    text = ""
    for key, value in mapping.items():
        text += f"{indent}{key}:"
        if isinstance(value, dict) and value:
            text += "\n" + as_yaml(value, indent + "  ")
        elif isinstance(value, list) and value:
            text += "\n" + "".join(f"{indent}  - {as_json(item)}\n" for item in value)
        else:
            text += f" {as_json(value)}\n"
    return text


def as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
