"""Figures 2 and 3: the method's steps, for a test and for confidence intervals."""

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from flowcarve.io.figures import BLUE, GREEN, GREY, ORANGE, styled

SELECT = (
    "2  Select",
    r"Run the procedure on $(D, W)$.",
    r"Keep the draw if $\widehat{M} = M_\mathrm{o}$.",
)
TEST = [
    ("1  Simulate", r"Data $D \sim P_{\theta_0}$ at the null,", r"and randomisation $W \sim Q$."),
    SELECT,
    (
        "3  Learn",
        r"FittedFlow a flow $\hat\tau^{-1}$ that takes the",
        r"kept statistics $T$ to $N(0, I)$.",
    ),
    ("4  Test", r"Pull back the observed $T$ and", r"test $\|\hat\tau^{-1}(T)\|^2$ as usual."),
]
INTERVALS = [
    (
        "1  Simulate",
        r"$\theta \sim \pi$ near the estimate,",
        r"then $D \sim P_\theta$ and $W \sim Q$.",
    ),
    SELECT,
    (
        "3  Learn",
        r"FittedFlow one conditional flow $\hat\tau_\theta^{-1}$",
        r"to the kept pairs $(T, \theta)$.",
    ),
    ("4  Invert", r"Report every $\theta$ whose law", r"does not reject the observed $T$."),
]


@styled
def pipeline(title: str, steps: list[tuple[str, str, str]]) -> Figure:
    figure = Figure((10, 2.3))
    axes = figure.subplots()
    axes.set(xlim=(-0.1, 11.6), ylim=(-0.65, 1.55))
    axes.set_axis_off()
    axes.set_title(title)
    for i, ((name, *lines), colour) in enumerate(
        zip(steps, (GREY, ORANGE, BLUE, GREEN), strict=True)
    ):
        left = 2.97 * i
        box = FancyBboxPatch(
            (left, 0),
            2.58,
            1.4,
            boxstyle="round,pad=0,rounding_size=0.08",
            ec=colour,
            fc=f"{colour}14",
            lw=1.4,
        )
        axes.add_patch(box)
        axes.text(left + 0.12, 1.08, name, weight="bold", size=11)
        for height, line in zip((0.62, 0.25), lines, strict=True):
            axes.text(left + 0.12, height, line, size=8.5)
        if i:
            axes.add_patch(
                FancyArrowPatch(
                    (left - 0.38, 0.7),
                    (left - 0.01, 0.7),
                    arrowstyle="-|>",
                    mutation_scale=14,
                    color="black",
                )
            )
    axes.add_patch(
        FancyArrowPatch(
            (4.2, 0),
            (1.3, 0),
            connectionstyle="arc3,rad=-0.22",
            arrowstyle="-|>",
            mutation_scale=14,
            color=GREY,
            ls="--",
        )
    )
    axes.text(2.75, -0.55, "repeat until enough draws are kept", ha="center", color=GREY)
    return figure
