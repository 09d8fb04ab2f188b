"""--exclude knows a flag that nobody has only from resources/flags.toml."""

import re
from pathlib import Path

from smallvessel.resources.group_definitions import quality_flags

ROOT = Path(__file__).parents[2]


def test_every_flag_that_the_code_raises_is_listed():
    sources = [
        path for folder in ("algorithms", "interfaces", "pipelines") for path in (ROOT / folder).rglob("*.py")
    ]
    pattern = re.compile(r'flags(?:\[|\s*=\s*\{\s*)"([a-z0-9_]+)"(?:\] =|:)')
    raised = {flag for path in sources for flag in pattern.findall(path.read_text("utf-8"))}
    assert "dwi_motion" in raised
    assert not raised - set(quality_flags()), "add these to resources/flags.toml"
