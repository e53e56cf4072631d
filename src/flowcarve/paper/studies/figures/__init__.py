"""The figures of the paper, of the accuracy benchmark and of the calibration grid."""
