# The marker genes of Leiden's clusters, by count splitting.
SPLITTING = marker_keys("resolution", "batch", "compare_to", "level")


rule marker_cells:
    input:
        files=count_files(MARKERS["counts"]),
    output:
        cells=f"{OUT}/work/markers/counts.h5ad",
    log:
        f"{OUT}/logs/marker_cells.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=4000,
        runtime=60,
    params:
        job=stamped(job("split_markers:counts", "markers", **WHICH_CELLS)),
    script:
        "../scripts/job.py"


rule marker_tests:
    input:
        cells=rules.marker_cells.output.cells,
    output:
        cells=f"{OUT}/markers/cells.h5ad",
    log:
        f"{OUT}/logs/marker_tests.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=4000,
        runtime=60,
    params:
        job=stamped(job("split_markers:tests", "markers", seed=config["seed"], **SPLITTING)),
    script:
        "../scripts/job.py"


rule marker_table:
    input:
        cells=rules.marker_tests.output.cells,
    output:
        csv=f"{OUT}/markers/genes.csv",
        labels=f"{OUT}/markers/clusters.csv",
        png=f"{OUT}/markers/markers.png",
        pdf=f"{OUT}/markers/markers.pdf",
        embedding_png=f"{OUT}/markers/embedding.png",
        embedding_pdf=f"{OUT}/markers/embedding.pdf",
        report=f"{OUT}/markers/report.html",
    log:
        f"{OUT}/logs/marker_table.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=4000,
        runtime=60,
    params:
        job=stamped(job("split_markers:table", "markers")),
    script:
        "../scripts/job.py"


rule markers:
    input:
        rules.marker_table.output,
        undelivered(),
