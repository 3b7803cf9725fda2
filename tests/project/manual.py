"""The manual's pages, and the examples on them."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
PAGES = {str(page.relative_to(ROOT)): page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def files_called(name):
    """The YAML examples whose first line is a comment with this name."""
    found = [each for page in sorted(PAGES) for each in examples(page, "yaml") if each.startswith(f"# {name}\n")]
    assert found
    return [yaml.safe_load(each) for each in found]
