"""The words for each kind of analysis that is not a regression, whose family has its own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """`{}` stands for the details' `rows`."""

    heading: str
    opening: str  # of the methods paragraph
    chosen_from: str
    assumption: str
    held_fixed: str
    no_questions: str


KINDS = {
    "estimates": Kind(
        heading="{:,} estimates",
        opening="We selected among {:,} estimates",
        chosen_from="estimates",
        assumption="estimates that are normal and unbiased, with the covariance that was given",
        held_fixed="all that is uncorrelated with it",
        no_questions="Let your selector return the contrast.",
    ),
    "simulated": Kind(
        heading="A simulated model, {:,} simulations for each parameter",
        opening="We simulated the model {:,} times for each parameter",
        chosen_from="data",
        assumption="that the simulator describes the data at some value of its parameters",
        held_fixed="the rest of the statistic",
        no_questions="Make the contrast one of your simulator's parameters.",
    ),
}
