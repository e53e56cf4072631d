"""The job that draws one of the paper's figures, which go by their numbers in the paper.

A figure is a worked example, a diagram of a pipeline, or the summary of a simulation study.
"""

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Drawing
from flowcarve.paper.studies.figures import examples, pipelines
from flowcarve.paper.studies.figures.studies import study_figure
from flowcarve.paper.studies.summary import STUDY_COLUMNS
from flowcarve.report import figures

PIPELINES = {
    2: ("Testing a selected hypothesis", pipelines.TEST),
    3: ("Confidence sets after selection", pipelines.INTERVALS),
}


def figure(job: Job[Drawing]) -> None:
    """Draw the figure that the settings name, and save it to each of the job's outputs."""
    number = job.settings.number
    if number in PIPELINES:
        drawn = pipelines.pipeline(*PIPELINES[number])
    elif job.settings.study in ("spline_example", "lasso_example"):
        row = storage.load(job.input("data"), "rows")[0]
        job.record.log({name: value for name, value in row.items() if isinstance(value, float)})
        if job.settings.study == "spline_example":
            drawn = examples.pullback_histograms(row)
        else:
            drawn = examples.lasso_factors(row, pd.read_csv(job.inputs["data"][1]))
    else:
        summary = pd.DataFrame(storage.load(job.input("data"), "summary"), columns=STUDY_COLUMNS)
        study = str(job.settings.study)
        drawn = study_figure(summary.astype({"value": float}), study, job.settings.replicates)
    figures.save(drawn, *job.outputs.values())
    job.show_outputs()
