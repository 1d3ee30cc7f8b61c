from dataclasses import dataclass
from functools import cached_property, partial

import grimp
import numpy as np

from chunkfinder.engine.checkpoint import keys


@dataclass
class Smoothing:
    width: float
    weights: np.ndarray

    @cached_property
    def total(self):
        return self.weights.sum()


def test_a_key_follows_every_argument_and_nothing_else(make_engine):
    def key(function=np.add, width=1, weights=(1.0, 2.0), **options):
        return keys.key_of(partial(function, Smoothing(width, np.array(weights)), **options))

    changed = [key(), key(np.subtract), key(width=2), key(weights=(1.0, 3.0)), key(order=1)]
    assert len(set(changed)) == len(changed)
    assert key(engine=make_engine()) == key(engine=make_engine((2, 2, 2))) == key(engine=None)

    smoothing = Smoothing(1, np.ones(3))
    before = keys.key_of(smoothing)
    assert smoothing.total == 3
    assert keys.key_of(smoothing) == before


def test_a_closure_depends_on_what_it_captures():
    def scaling(factor):
        return lambda value: factor * value

    assert keys.key_of(scaling(2)) == keys.key_of(scaling(2)) != keys.key_of(scaling(3))


def test_every_import_counts_towards_a_version():
    """import-linter's own graph says what each module imports."""
    graph = grimp.build_graph("chunkfinder", cache_dir=None)
    for module in graph.modules:
        if keys._is_module(name := module.removeprefix("chunkfinder.")):
            imported = graph.find_modules_directly_imported_by(module)
            expected = {other.removeprefix("chunkfinder.") for other in imported}
            assert {n.strip(".") for n in keys._read_module(name)[1]} == expected, module
