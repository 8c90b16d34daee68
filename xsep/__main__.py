"""`python -m xsep` is the `xsep` command."""

from xsep.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
