"""Figures 2 and 3: the method's steps, for a test and for confidence intervals."""

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from flowcarve.paper.studies.figures.looks import WIDTH
from flowcarve.report.figures import GREY, styled

# The lines of text in each of the paper's three boxes.
TEST = {
    "Generate training samples": [
        r"Draw data $D$ at the null $\theta_0$,",
        r"and any randomisation $W$.",
        r"Keep the statistic $T$ if they",
        r"select the same model $M_\mathrm{o}$.",
    ],
    "Learn the transport map": [
        r"Fit a flow $\hat\tau^{-1}$ that takes the",
        r"kept statistics to $N(0, I)$,",
        "by maximum likelihood.",
    ],
    "Selective inference": [
        r"Pull back the observed $T$.",
        r"Test $\hat\tau^{-1}(T)$ as if there had",
        "been no selection.",
    ],
}
INTERVALS = {
    "Generate training samples": [
        r"Draw $\theta$ near the estimate,",
        r"then $D$ at $\theta$, and any $W$.",
        r"Keep the pair $(T, \theta)$ if they",
        r"select the same model $M_\mathrm{o}$.",
    ],
    "Learn the transport map": [
        r"Fit one conditional flow $\hat\tau_\theta^{-1}$",
        "to the kept pairs, by",
        "maximum likelihood.",
    ],
    "Selective inference": [
        r"Report every $\theta$ whose",
        "learnt law does not reject",
        r"the observed $T$.",
    ],
}
# In inches.
BOX_WIDTH = 2.05
BOX_HEIGHT = 1.15
GAP = 0.3
LINE_HEIGHT = 0.2


@styled
def pipeline(title: str, steps: dict[str, list[str]]) -> Figure:
    """Return a diagram of three steps, such as TEST or INTERVALS, as boxes joined by arrows."""
    figure = Figure((WIDTH, 1.6))
    axes = figure.subplots()
    axes.set(xlim=(-0.02, 3 * BOX_WIDTH + 2 * GAP + 0.02), ylim=(-0.02, BOX_HEIGHT + 0.02))
    axes.set_title(title)
    axes.set_axis_off()
    rounded = "round,pad=0,rounding_size=0.05"
    for place, (name, lines) in enumerate(steps.items()):
        left = (BOX_WIDTH + GAP) * place
        box = FancyBboxPatch((left, 0), BOX_WIDTH, BOX_HEIGHT, rounded, ec=GREY, fc="#F4F4F4")
        axes.add_patch(box)
        top = BOX_HEIGHT - LINE_HEIGHT
        axes.text(left + 0.07, top, name, weight="bold")
        for number, line in enumerate(lines, 1):
            axes.text(left + 0.07, top - number * LINE_HEIGHT, line)
        if place:
            ends = (left - GAP, BOX_HEIGHT / 2), (left, BOX_HEIGHT / 2)
            axes.add_patch(FancyArrowPatch(*ends, arrowstyle="-|>", mutation_scale=14, color="k"))
    return figure
