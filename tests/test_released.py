"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest
from interface import describe

import jspsa


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("stored/interface-*.json")), ids=lambda p: p.stem)
def test_released_names_and_signatures_are_kept(path):
    today = dict(describe(jspsa, "jspsa"))
    for name, released in json.loads(path.read_text()).items():
        assert name in today
        if isinstance(released, list):
            positional = released[: released.index("*")]
            assert today[name][: len(positional)] == positional and set(released) <= set(today[name]), name
            assert all("=" in added or "*" in added for added in set(today[name]) - set(released)), name
        else:
            assert today[name] == released, name
