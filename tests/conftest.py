import itertools

import pytest
from browser import CHROMIUM, open_browser
from hypothesis import HealthCheck, settings

from chunkfinder.engine.checkpoint.scratch import Scratch
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    with open_browser(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture
def make_engine(tmp_path):
    """Make engines on threads. Each has a scratch directory of its own, unless given one.

    All of `memory` is there for voxels: none is set aside for the program.
    """
    numbers = itertools.count()

    def make(block=None, memory=1 << 30, workers=2, scratch=None, shared=True):
        block = None if block is None else tuple(block)
        budget = Budget(memory, 0, workers, block, shared)
        return Engine(budget, Scratch(scratch or tmp_path / f"scratch{next(numbers)}"))

    return make
