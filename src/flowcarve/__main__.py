"""`python -m flowcarve`."""

from flowcarve.cli import main

main()
