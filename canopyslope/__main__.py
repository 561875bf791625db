"""`python -m canopyslope` is the `canopyslope` command."""

from canopyslope.cli.app import script

if __name__ == "__main__":
    script()
