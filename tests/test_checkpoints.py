"""States survive Orbax, Flax's serialization and pickle, and those of released formats open."""

import json

import pytest
import stored
from support import ROOT, python

pytestmark = pytest.mark.usefixtures("float32", "third_party", "many_calls")


def test_a_new_process_goes_on_exactly(tmp_path):
    expected = stored.write(tmp_path, ["orbax"])
    resumed = json.loads(python(stored.__file__, "resume", tmp_path).splitlines()[-1])
    assert len(resumed) == 3 * len(expected)
    for name, outcome in resumed.items():
        assert outcome == expected[name.partition(".")[0]], name


def test_states_of_format_1_resume():
    """These files are what users hold. Never write them again: add a migration instead."""
    resumed = stored.resume(ROOT / "tests" / "data" / "format-1")
    assert len(resumed) == 2 * len(stored.KINDS)
    for name, (value, *_) in resumed.items():
        assert value <= (1e-4 if name.startswith(("adaptive", "optax")) else 0.1), name

    for name in ("adaptive", "smdb", "dbundle", "lmbm"):  # they go on, and do not start again
        state = stored.load(ROOT / "tests" / "data" / "format-1" / f"{name}.pickle", None)
        assert stored.KINDS[name](state, 1)[1][1] == stored.BEFORE + 1
