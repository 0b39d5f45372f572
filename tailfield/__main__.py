"""`python -m tailfield`."""

from tailfield.cli import main

main()
