rule summarise:
    input:
        rows=lambda wildcards: shard_rows(wildcards.study),
    output:
        summary=f"{OUT}/work/{{study}}/summary.zip",
        replicates=f"{OUT}/replicates/{{study}}.csv",
    log:
        f"{OUT}/logs/summarise/{{study}}.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(lambda wildcards: job("summarise:study", wildcards.study)),
    script:
        "../scripts/job.py"


rule claims:
    input:
        summaries=[f"{OUT}/work/{study}/summary.zip" for study in STUDIES],
    output:
        summary=report(f"{OUT}/summary.csv", caption="../report/summary.rst", category="Tables"),
        csv=report(f"{OUT}/tables/claims.csv", caption="../report/claims.rst", category="Tables"),
        markdown=f"{OUT}/tables/claims.md",
    log:
        f"{OUT}/logs/claims.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(
            job(
                "summarise:combine",
                "summary",
                replicates={k: v["replicates"] for k, v in STUDIES.items()},
            )
        ),
    script:
        "../scripts/job.py"
