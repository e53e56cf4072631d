"""The width of the paper's figures, and the name, colour and marker of each method in them.

The colours are Okabe and Ito's, with one of Paul Tol's. The markers repeat what the colours say.
"""

from typing import NamedTuple

from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, RED

WIDTH = 6.9  # inches, which is the width of a journal's text, so that no label is shrunk
PURPLE = "#AA4499"


class Look(NamedTuple):
    """How a method is drawn, in every figure."""

    label: str
    colour: str
    marker: str


NAIVE = Look("Na\N{LATIN SMALL LETTER I WITH DIAERESIS}ve", RED, "X")
ALONE = Look("Proposed (flow alone)", PURPLE, "p")
CORRECTED = Look("Proposed, corrected by the selector", BLUE, "o")
NO_FLOW = Look("Rank with no flow", GREY, "d")
METHODS = {
    "naive": NAIVE,
    "splitting": Look("Splitting", GREEN, "s"),
    "flow_alone": ALONE,
    "flow_chi2": ALONE,
    "flow": CORRECTED,
    "plain_rank": NO_FLOW,
    "polyhedral": Look("Polyhedral", ORANGE, "^"),
    "bivnormal": Look("Bivnormal", ORANGE, "D"),
    "sov": Look("SOV", ORANGE, "P"),
    "adj_polyhedral_alone": Look("Adj-Polyhedral", PURPLE, "^"),
    "adj_bivnormal_alone": Look("Adj-Bivnormal", PURPLE, "D"),
    "adj_sov_alone": Look("Adj-SOV", PURPLE, "P"),
    "adj_polyhedral": Look("Adj-Polyhedral, corrected", BLUE, "^"),
    "adj_bivnormal": Look("Adj-Bivnormal, corrected", BLUE, "D"),
    "adj_sov": Look("Adj-SOV, corrected", BLUE, "P"),
}
