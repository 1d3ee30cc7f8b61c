"""``python -m chunkfinder`` is the ``chunkfinder`` command."""

from chunkfinder.cli.main import command

if __name__ == "__main__":
    raise SystemExit(command())
