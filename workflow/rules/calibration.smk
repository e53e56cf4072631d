# The calibration grid: shards of each cell, a line for each cell, then the table and the figures.
rule calibrate:
    output:
        rows=f"{OUT}/work/cells/{{cell}}/{{shard}}/rows.zip",
    log:
        f"{OUT}/logs/calibrate/{{cell}}-{{shard}}.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=120,
    params:
        job=stamped(calibration_shard),
    script:
        "../scripts/job.py"


rule calibration_cell:
    input:
        rows=expand(
            rules.calibrate.output.rows,
            shard=range(math.ceil(CALIBRATION["replicates"] / CALIBRATION["shard"])),
            allow_missing=True,
        ),
    output:
        scores=f"{OUT}/calibration/{{cell}}.csv",
        replicates=f"{OUT}/replicates/calibration/{{cell}}.csv",
    log:
        f"{OUT}/logs/calibration_cell/{{cell}}.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(lambda wildcards: job("calibration:cell", "calibration", cell=wildcards.cell)),
    script:
        "../scripts/job.py"


rule calibration:
    input:
        cells=expand(rules.calibration_cell.output.scores, cell=CHOSEN_CELLS),
    output:
        csv=f"{OUT}/tables/calibration.csv",
        markdown=f"{OUT}/tables/calibration.md",
        png=f"{OUT}/figures/calibration.png",
        pdf=f"{OUT}/figures/calibration.pdf",
        power_png=f"{OUT}/figures/power.png",
        power_pdf=f"{OUT}/figures/power.pdf",
    log:
        f"{OUT}/logs/calibration.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("calibration:grid", "calibration")),
    script:
        "../scripts/job.py"


use rule publish as publish_calibration with:
    input:
        files=rules.calibration.output,
    output:
        receipt=f"{OUT}/calibration-provenance.json",
    log:
        f"{OUT}/logs/publish_calibration.log",
    params:
        job=stamped(job("calibration:publish_cells", "summary", config=config)),
