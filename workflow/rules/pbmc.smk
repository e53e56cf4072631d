rule preprocess:
    input:
        files=cell_files(),
    output:
        data=f"{OUT}/work/pbmc/cells.zip",
    log:
        f"{OUT}/logs/preprocess.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        job=stamped(
            job(
                "preprocess:run",
                "pbmc",
                **{k: v for k, v in config["pbmc"].items() if k != "authors_way"},
            )
        ),
    script:
        "../scripts/job.py"


rule pbmc_table:
    input:
        data=rules.preprocess.output.data,
        rows=shard_rows("pbmc"),
    output:
        csv=report(f"{OUT}/tables/pbmc.csv", caption="../report/pbmc.rst", category="PBMC"),
        markdown=f"{OUT}/tables/pbmc.md",
        latex=f"{OUT}/tables/pbmc.tex",
        png=report(f"{OUT}/figures/pbmc.png", caption="../report/pbmc.rst", category="PBMC"),
        pdf=f"{OUT}/figures/pbmc.pdf",
    log:
        f"{OUT}/logs/pbmc_table.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("pbmc:table", "pbmc")),
    script:
        "../scripts/job.py"


rule pbmc:
    input:
        rules.pbmc_table.output,
        undelivered(),
