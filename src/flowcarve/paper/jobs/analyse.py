"""The workflow's job that analyses a table file, for one entry of the config's `analyses`.

An option that the entry leaves out keeps the default of `infer`.
"""

from flowcarve.api.files import analyse_file, write_outputs
from flowcarve.paper.jobs.job import Job
from flowcarve.tracking.analyses import log_result


def run(job: Job[dict]) -> None:
    """Analyse the entry's file, write the outputs, and log the result."""
    options = {name: value for name, value in job.settings.items() if name != "name"}
    result = analyse_file(**options, jobs=job.threads, progress=False)
    write_outputs(result, job.outputs["table"].parent)
    log_result(job.record, result)
    job.show_outputs()
