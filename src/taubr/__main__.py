"""`python -m taubr`, which is the same as the `taubr` command."""

from taubr.cli import run_as_program

if __name__ == "__main__":
    run_as_program()
