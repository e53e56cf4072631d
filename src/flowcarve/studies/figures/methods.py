"""One label, colour and marker for each method. Markers repeat what colours say."""

from flowcarve.io.figures import BLUE, GREEN, ORANGE, RED

# Okabe and Ito's palette, with two of Paul Tol's colours.
METHODS = {
    "naive": ("Naive", RED, "X"),
    "splitting": ("Splitting", GREEN, "s"),
    "flow": ("Flow", BLUE, "o"),
    "polyhedral": ("Polyhedral", "#CC79A7", "v"),
    "bivnormal": ("Bivnormal", ORANGE, "<"),
    "sov": ("SOV", "#56B4E9", ">"),
    "adj_polyhedral": ("Adj-Polyhedral", "#882255", "^"),
    "adj_bivnormal": ("Adj-Bivnormal", "#000000", "D"),
    "adj_sov": ("Adj-SOV", "#332288", "P"),
}
