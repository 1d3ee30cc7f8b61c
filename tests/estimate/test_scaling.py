"""From given costs of a piece and given disks to the time of a run, against sums done by hand."""

import math
from dataclasses import replace

import pytest

from chunkfinder.engine.plan.budget import Budget
from chunkfinder.estimate.disks import DiskRates
from chunkfinder.estimate.scaling import Input, Machine, stage_seconds
from chunkfinder.estimate.trial import Trial

PIECE, CUBE = (100, 100, 100), (1000, 1000, 1000)
GIVEN = Input(10**9, 4 * 10**9)
FAST = Machine(4, 1, 10**12, DiskRates(math.inf, math.inf, math.inf))


def plan(shape, *names, **options):
    budget = Budget(1 << 40, 0, 4, (100, 100, 100))
    return [budget.stage(name, shape, lambda _: 1, **options) for name in names]


def trial(seconds, written=None):
    return [Trial(10**6, plan(PIECE, *seconds), seconds, written or {})]


def test_cpu_time_grows_with_the_voxels_and_is_shared_among_the_cores():
    stages, cost = plan(CUBE, "smooth"), trial({"smooth": 2})
    assert stage_seconds(stages, cost, GIVEN, FAST) == [500]
    assert stage_seconds(stages, cost, GIVEN, FAST._replace(nodes=5)) == [100]
    assert stage_seconds([replace(stages[0], concurrency=1)], cost, GIVEN, FAST) == [2000]


def test_the_time_that_a_host_takes_is_allowed_for():
    (cost,) = trial({"smooth": 2})
    cost.given_seconds, cost.stolen_seconds = 3, 1
    shared = FAST._replace(stolen=cost.stolen)
    assert stage_seconds(plan(CUBE, "smooth"), [cost], GIVEN, shared) == [pytest.approx(500 / 0.75)]
    assert replace(cost, given_seconds=0.01, stolen_seconds=0.01).stolen == 0


@pytest.mark.parametrize(("cache", "expected"), [(0, 100), (3 * 10**9, 25), (10**12, 0)])
def test_each_uncached_row_of_a_source_is_a_wait_for_the_disk(cache, expected):
    (cost,) = trial({"measure": 0})
    cost.read, cost.width = {"measure": 4 * 10**4}, 100  # 100 rows, so 100,000 in the cube
    machine = Machine(4, 1, cache, FAST.disks._replace(rows=1000))
    seconds = stage_seconds(plan(CUBE, "measure"), [cost], GIVEN, machine)
    assert seconds == [pytest.approx(expected)]


def test_a_fixed_cost_is_paid_once():
    small = Trial(10**5, plan((10, 100, 100), "sample"), {"sample": 1 + 0.2})
    seconds = stage_seconds(plan(CUBE, "sample"), [small, *trial({"sample": 1 + 2})], GIVEN, FAST)
    assert seconds == [pytest.approx((1 + 2000) / 4)]


def test_halos_are_paid_for():
    stages = plan(CUBE, "smooth", halo=(50, 0, 0))  # 18 of the blocks' 20 faces are inside
    assert stage_seconds(stages, trial({"smooth": 2}), GIVEN, FAST) == [pytest.approx(500 * 1.9)]


def test_a_larger_cube_may_have_more_rounds():
    cost = [Trial(10**6, plan(PIECE, "scale 1", "scale 2"), {"scale": 2})]
    stages = plan(CUBE, "scale 1", "scale 2", "scale 3")
    assert stage_seconds(stages, cost, GIVEN, FAST) == [250, 250, 250]


def test_work_that_a_large_cube_does_in_an_earlier_pass_is_still_paid_for():
    assert stage_seconds(plan(CUBE, "refine", passes=0), trial({"refine": 2}), GIVEN, FAST) == [500]


def test_work_on_sources_follows_their_density():
    stages = plan((1, 1, 1), "fit", passes=0)
    assert stage_seconds(stages, [Trial(10**6, stages, {"fit": 2})], GIVEN, FAST) == [500]


@pytest.mark.parametrize(("cache", "expected"), [(10**12, [40, 0]), (10**9, [40, 40])])
def test_a_cube_larger_than_the_page_cache_is_read_from_the_disk_every_time(cache, expected):
    machine = Machine(4, 1, cache, DiskRates(1e8, math.inf, 1))
    cost = trial({"count": 0, "search": 0})
    assert stage_seconds(plan(CUBE, "count", "search"), cost, GIVEN, machine) == expected


def test_a_stage_that_reads_only_round_the_sources_is_not_charged_for_the_cube():
    cost = [replace(trial({"measure": 0})[0], read={"measure": 4 * 10**5})]
    machine = Machine(4, 1, 0, DiskRates(1e8, math.inf, 1))
    assert stage_seconds(plan(CUBE, "measure"), cost, GIVEN, machine) == [4]


def test_a_store_is_written_and_then_read_at_the_rates_of_scratch():
    stages = plan(CUBE, "convert", scratch_bytes=4 * 10**9) + plan(CUBE, "search")
    cost = trial({"convert": 0, "search": 0}, {"convert": 4 * 10**6})
    machine = Machine(4, 1, 10**9, DiskRates(1e8, 2e8, 4e8))
    assert stage_seconds(stages, cost, GIVEN, machine) == [40 + 20, 10]


def test_unpacking_has_one_core():
    stages = plan((1, 1, 1), "unpack", scratch_bytes=4 * 10**9)
    given = GIVEN._replace(unpacking_rate=1e8)
    assert stage_seconds(stages, trial({}), given, FAST._replace(nodes=8)) == [40]
