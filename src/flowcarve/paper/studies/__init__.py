"""The paper's experiments, the accuracy benchmarks and the calibration grid.

The study called `<name>` is the class `STUDY` of the module `<name>`. The module `base` says what a
study provides, and `calibration` runs the grid.
"""
