"""One label, colour and marker for each method. Markers repeat what colours say."""

from flowcarve.io.figures import BLUE, GREEN, GREY, ORANGE, RED

PURPLE = "#AA4499"
ALONE = ("Flow alone (the paper's method)", PURPLE, "p")
# Okabe and Ito's palette, with some of Paul Tol's colours.
METHODS = {
    "naive": ("Naive", RED, "X"),
    "splitting": ("Splitting", GREEN, "s"),
    "flow_alone": ALONE,
    "flow_chi2": ALONE,
    "flow": ("Flow corrected by the selector", BLUE, "o"),
    "plain_rank": ("Rank with no flow", GREY, "d"),
    "polyhedral": ("Polyhedral", ORANGE, "^"),
    "bivnormal": ("Bivnormal", ORANGE, "D"),
    "sov": ("SOV", ORANGE, "P"),
    "adj_polyhedral_alone": ("Adj-Polyhedral, flow alone", PURPLE, "^"),
    "adj_bivnormal_alone": ("Adj-Bivnormal, flow alone", PURPLE, "D"),
    "adj_sov_alone": ("Adj-SOV, flow alone", PURPLE, "P"),
    "adj_polyhedral": ("Adj-Polyhedral, corrected", BLUE, "^"),
    "adj_bivnormal": ("Adj-Bivnormal, corrected", BLUE, "D"),
    "adj_sov": ("Adj-SOV, corrected", BLUE, "P"),
}
# What the correction is in each study.
CORRECTIONS = {
    "polynomial": "Corrected: by calling the selector along each coefficient's line. At "
    "\N{GREEK SMALL LETTER NU}\N{SUPERSCRIPT TWO} = 0 that is the exact direct method, and the "
    "flow plays no part.",
    "spline": "Alone: the pullback's length against chi-squared. Corrected: its rank among draws "
    "that the selector accepted. With no flow: the rank of the statistic's own length.",
    "lasso": "Adj: adjusted for the tuning, by the flow alone (the paper's method), or by the flow "
    "corrected by calling the selector along each coefficient's line.",
    "pcr": "Corrected: intervals by calling the selector along each coefficient's line; the test "
    "by a rank among draws that it accepted, in place of chi-squared.",
}
