"""`python -m canopyslope` is the `canopyslope` command."""

from canopyslope.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
