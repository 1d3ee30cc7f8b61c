"""The time left in a run, on a clock that the test moves, and the displays that show it."""

import io
import sys
from functools import partial

import pytest

from chunkfinder.cli import display
from chunkfinder.engine.plan import forecast
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.engine.plan.forecast import Forecast
from chunkfinder.result import progress


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def stages(**passes):
    budget = Budget(1 << 30, 0, 1)
    return [
        budget.stage(name.replace("_", " "), (100, 100, 100), lambda _: 1, passes=count)
        for name, count in passes.items()
    ]


def work(follower, clock, stage, tasks, seconds_each, done=0, stop=None):
    follower.start(stage, tasks, done)
    for _ in range(done, stop or tasks):
        clock.now += seconds_each
        follower.advance()


def test_stages_to_come_cost_what_their_kind_has_or_else_a_typical_stage():
    clock = Clock()
    left = Forecast(stages(convert=1, kernel_1=1, kernel_2=2, search=1, merge=0), clock)
    assert left.seconds_left() is None
    work(left, clock, "convert", 10, 1, stop=5)
    assert left.seconds_left() == pytest.approx(5 + 10 + 20 + 10, abs=0.01)
    work(left, clock, "kernel 1", 10, 7, stop=4)
    assert left.seconds_left() == pytest.approx(42 + 140 + 10, abs=0.01)


def test_reused_work_is_neither_waited_for_nor_taken_for_speed():
    clock = Clock()
    left = Forecast(stages(convert=1, kernel_1=1, kernel_2=1), clock)
    work(left, clock, "kernel 1", 10, 3, done=8, stop=9)
    assert left.seconds_left() == pytest.approx(3 + 30)


def test_a_round_that_was_not_planned_is_as_large_as_its_kind():
    clock = Clock()
    left = Forecast(stages(pass_1=1, search=1), clock)
    work(left, clock, "pass 1", 10, 1)
    work(left, clock, "pass 2", 10, 1, stop=2)
    assert left.seconds_left() == pytest.approx(8 + 10)


def test_a_stage_that_comes_early_does_not_hide_those_planned_before_it():
    clock = Clock()
    left = Forecast(stages(filter=1, search=1, noise=1), clock)
    work(left, clock, "noise", 10, 1)
    work(left, clock, "filter", 10, 1, stop=1)
    assert left.seconds_left() == pytest.approx(9 + 10)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(forecast, "Forecast", partial(Forecast, clock=clock))
    monkeypatch.setenv("TERM", "xterm")
    return clock


@pytest.mark.parametrize("kind", ["bars", "log", "python", "notebook"])
def test_every_display_gives_the_time_left_in_the_run(monkeypatch, clock, kind):
    monkeypatch.setattr(sys, "stderr", screen := Terminal() if kind == "bars" else io.StringIO())

    class Handle:
        def update(self, bundle, raw):
            screen.write(bundle["text/html"])

    others = {"python": progress._Lines(), "notebook": progress._Bar(lambda *_, **__: Handle())}
    shown = others.get(kind) or display.choose_progress()
    with shown.following(stages(convert=1, filter=2, search=1)):
        work(shown, clock, "convert", 10, 60)
        shown.finish()
        shown.start("filter", 10, 0)
        assert "run ends in ~30 min" in screen.getvalue()
        shown.finish()


def test_the_rounds_of_a_step_share_a_bar(monkeypatch, clock):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    planned = stages(convert=1, **{f"kernel_{n}": 1 for n in range(50)}, search=1)
    bars = display.choose_progress()
    with bars.following(planned):
        for stage in planned:
            work(bars, clock, stage.name, 2, 1)
            bars.finish()
    left_on_screen = [line.rpartition("\x1b[2K")[2] for line in screen.getvalue().split("\n")[:-1]]
    assert [line.split()[0] for line in left_on_screen] == ["convert", "kernel", "search"]
    assert all("100%" in line and "ends in" not in line for line in left_on_screen)
