from snakemake.utils import min_version

min_version("9.10")


configfile: f"{workflow.basedir}/config/config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/stages.smk"
include: "workflow/rules/pbmc.smk"
include: "workflow/rules/markers.smk"
include: "workflow/rules/summaries.smk"
include: "workflow/rules/benchmarks.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/outputs.smk"
include: "workflow/rules/calibration.smk"


onstart:
    supervisor.start()


onsuccess:
    supervisor.finish(True, [path for job in workflow.dag.jobs for path in job.output])


onerror:
    supervisor.finish(False)


rule all:
    default_target: True
    input:
        rules.pbmc.input,
        rules.figures.input,
        rules.claims.output,
        rules.analyses.input,
        undelivered(),
