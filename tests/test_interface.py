"""What a release offered is still there."""

import json

import interface
import pytest
from helpers import ROOT

# `docs/upgrading.md` has the steps for these.
GONE = "batch_widths", "ends_generation", "is_design", "possible_phases", "has_uneven_steps"


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_every_name_parameter_and_flag_is_still_there(release):
    now, path = interface.listing(), ROOT / f"tests/fixtures/release-{release}/interface.json"
    for name, parameters in json.loads(path.read_text()).items():
        if name.endswith(GONE):
            continue
        assert name in now
        by_position = [item for item in parameters if "POSITIONAL" in item.split()[1]]
        for old, new in zip(by_position, now[name], strict=False):
            assert old.split()[:2] == new.split()[:2], name
        # A parameter may gain a default, and a new one must have one.
        kept = {item.split()[0]: item for item in now[name]}
        for old in parameters:
            assert old.split()[0] in kept, (name, old)
            assert kept.pop(old.split()[0]) == old or old.endswith(" required"), (name, old)
        assert not [item for item in kept.values() if item.endswith(" required")], name
