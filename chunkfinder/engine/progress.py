"""What a run tells its display."""


class Progress:
    """Shows nothing; a display overrides these. All are called on the driver."""

    def start(self, stage: str, tasks: int, done: int) -> None:
        """A stage begins, with `done` of its tasks left from an earlier run."""

    def advance(self) -> None:
        """One task has finished."""

    def finish(self) -> None:
        """The stage has ended."""

    def note(self, message: str) -> None:
        """Something worth a line, such as that the kernels are being compiled."""
