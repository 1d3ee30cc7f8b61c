"""``python -m chunkfinder`` is the ``chunkfinder`` command."""

from chunkfinder.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
