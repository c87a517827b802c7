"""`python -m torchepd`."""

from torchepd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
