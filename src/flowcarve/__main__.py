"""`python -m flowcarve`."""

from flowcarve.cli.main import main

main()
