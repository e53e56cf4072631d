from flowcarve.jobs.job import run

run(snakemake)
