"""Figures 2 and 3: the method's steps, for a test and for confidence intervals."""

from functools import partial

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, styled

# Each step's text has two lines, which " | " separates.
SELECT = r"Run the procedure on $(D, W)$. | Keep the draw if $\widehat{M} = M_\mathrm{o}$."
TEST = {
    "Simulate": r"Data $D \sim P_{\theta_0}$ at the null, | and randomisation $W \sim Q$.",
    "Select": SELECT,
    "Learn": r"Fit a flow $\hat\tau^{-1}$ that takes the | kept statistics $T$ to $N(0, I)$.",
    "Test": r"Pull back the observed $T$ and | test $\|\hat\tau^{-1}(T)\|^2$ as usual.",
}
INTERVALS = {
    "Simulate": r"$\theta \sim \pi$ near the estimate, | then $D \sim P_\theta$ and $W \sim Q$.",
    "Select": SELECT,
    "Learn": r"Fit one conditional flow $\hat\tau_\theta^{-1}$ | to the kept pairs $(T, \theta)$.",
    "Invert": r"Report every $\theta$ whose law | does not reject the observed $T$.",
}
ROUNDED = "round,pad=0,rounding_size=0.08"  # the style of the boxes


@styled
def pipeline(title: str, steps: dict[str, str]) -> Figure:
    """Return a diagram of four steps, such as TEST or INTERVALS, as boxes joined by arrows."""
    figure = Figure((10, 2.3))
    axes = figure.subplots()
    axes.set(xlim=(-0.1, 11.6), ylim=(-0.65, 1.55), title=title)
    axes.set_axis_off()
    arrow = partial(FancyArrowPatch, arrowstyle="-|>", mutation_scale=14)
    for i, (name, colour) in enumerate(zip(steps, (GREY, ORANGE, BLUE, GREEN), strict=True)):
        left = 2.97 * i
        fill = f"{colour}14"  # the same colour, nearly transparent
        axes.add_patch(FancyBboxPatch((left, 0), 2.58, 1.4, ROUNDED, ec=colour, fc=fill, lw=1.4))
        axes.text(left + 0.12, 1.08, f"{i + 1}  {name}", weight="bold", size=11)
        for height, line in zip((0.62, 0.25), steps[name].split(" | "), strict=True):
            axes.text(left + 0.12, height, line, size=8.5)
        if i:
            axes.add_patch(arrow((left - 0.38, 0.7), (left - 0.01, 0.7), color="black"))
    axes.add_patch(arrow((4.2, 0), (1.3, 0), connectionstyle="arc3,rad=-0.22", color=GREY, ls="--"))
    axes.text(2.75, -0.55, "repeat until enough draws are kept", ha="center", color=GREY)
    return figure
