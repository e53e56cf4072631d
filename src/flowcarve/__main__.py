"""The entry point of `python -m flowcarve`, which runs the command line."""

from flowcarve.cli.main import main

main()
