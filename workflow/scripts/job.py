from flowcarve.paper.jobs.job import run

run(snakemake)
