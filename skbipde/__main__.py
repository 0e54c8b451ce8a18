"""The command line: ``python -m skbipde``."""

from skbipde.cli.arguments import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
