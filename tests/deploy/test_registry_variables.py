"""deploy/mcp-registry/variables.txt against the source that reads the variables."""

import re

from native import REPO

SOURCES = [
    "compat/aliases.rs",
    "compat/providers.rs",
    "registry/variables.rs",
    "registry/mode.rs",
]
NAME = r"[A-Z][A-Z0-9]*(?:_[A-Z0-9]+)+"


def read_by_gatepost():
    text = "".join((REPO / "src/config" / name).read_text() for name in SOURCES)
    # Each provider also has the variables whose names are put together from its own name and an ending.
    endings = set(re.findall(rf'variable\("({NAME})"\)', text))
    providers = re.findall(r'"(\w+)" => \1,', text)
    assert endings and providers
    composed = {f"{name.upper()}_{ending}" for name in providers for ending in endings}
    return set(re.findall(rf'"({NAME})"', text)) - endings | composed


def test_list_has_exactly_the_registrys_variables_that_gatepost_reads():
    lines = (REPO / "deploy/mcp-registry/variables.txt").read_text().splitlines()
    listed = {line for line in lines if line and not line.startswith("#")}
    # Those of other products, gatepost's own way to name a secret's file, and the scopes file.
    not_handed_over = r"(PODIUM|STIGMEM)_\w+|\w+_PASSWORD_FILE|SCOPES_CONFIG_PATH"
    assert listed == {
        name for name in read_by_gatepost() if not re.fullmatch(not_handed_over, name)
    }
