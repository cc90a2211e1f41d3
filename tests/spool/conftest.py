import pytest

import satlock
from spool.spool_rig import Rig
from talking import STEADY


@pytest.fixture
def new_rig(tmp_path):
    rigs = []

    def make(**changes):
        rigs.append(Rig(tmp_path / f"rig-{len(rigs)}", **changes))
        return rigs[-1]

    yield make
    for one in rigs:
        one.controller.close()


@pytest.fixture
def rig(new_rig):
    """A rig whose controller has had a plan through the spool."""
    made = new_rig()
    made.ground.mkdir()
    satlock.upload(STEADY, made.to, key=made.key)
    assert made.exchange().plan.scenario == "tiny"
    return made
