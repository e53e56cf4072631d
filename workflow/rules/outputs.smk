rule analyse:
    input:
        file=lambda wildcards: ANALYSES[wildcards.name]["file"],
        selector=selector_files,
    output:
        table=f"{OUT}/analyses/{{name}}/table.csv",
        terms=f"{OUT}/analyses/{{name}}/terms.csv",
        report=report(
            f"{OUT}/analyses/{{name}}/report.html",
            caption="../report/analysis.rst",
            category="Analyses",
        ),
        result=f"{OUT}/analyses/{{name}}/result.zip",
    log:
        f"{OUT}/logs/analyse/{{name}}.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=120,
    params:
        job=stamped(
            lambda wildcards: job(
                "analyse:run", "analyses", seed=config["seed"], **ANALYSES[wildcards.name]
            )
        ),
    script:
        "../scripts/job.py"


rule analyses:
    input:
        expand(rules.analyse.output, name=ANALYSES),


rule publish:
    input:
        files=[*rules.pbmc_table.output, *rules.figures.input, *rules.claims.output],
    output:
        receipt=f"{OUT}/provenance.json",
    log:
        f"{OUT}/logs/publish.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("publish:run", "summary", config=config)),
    script:
        "../scripts/job.py"


# Each benchmark is published apart, with its own provenance, since each takes long to run.
use rule publish as publish_accuracy with:
    input:
        files=rules.accuracy.output,
    output:
        receipt=f"{OUT}/accuracy-provenance.json",
    log:
        f"{OUT}/logs/publish_accuracy.log",


use rule publish as publish_accuracy_simulated with:
    input:
        files=rules.accuracy_simulated.output,
    output:
        receipt=f"{OUT}/simulated-provenance.json",
    log:
        f"{OUT}/logs/publish_accuracy_simulated.log",


use rule publish as publish_authors_recipe with:
    input:
        files=rules.authors_recipe.output,
    output:
        receipt=f"{OUT}/authors-recipe-provenance.json",
    log:
        f"{OUT}/logs/publish_authors_recipe.log",


rule wake_uploader:
    output:
        temp(touch(f"{OUT}/records/wake-{{name}}")),
    log:
        f"{OUT}/logs/wake/{{name}}.log",
    localrule: True
    run:
        pass
