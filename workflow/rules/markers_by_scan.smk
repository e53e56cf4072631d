# The genes that differ between the clusters of a clusterer that the config names, by a scan.
CLUSTERING = marker_keys("clusterer", "randomize", "level")
CLUSTERER_FILES = local_sources(CLUSTERING["clusterer"].rpartition(":")[0])


rule marker_cells:
    input:
        files=count_files(MARKERS["counts"]),
    output:
        data=f"{OUT}/work/markers/cells.zip",
    log:
        f"{OUT}/logs/marker_cells.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=4000,
        runtime=20,
    params:
        job=stamped(
            job("marker_cells:run", "markers", **WHICH_CELLS, **marker_keys("genes", "components"))
        ),
    script:
        "../scripts/job.py"


rule marker_clusters:
    input:
        data=rules.marker_cells.output.data,
        clusterer=CLUSTERER_FILES,
    output:
        result=f"{OUT}/work/markers/clusters.zip",
        labels=f"{OUT}/markers/clusters.csv",
        pairs=f"{OUT}/markers/pairs.csv",
    log:
        f"{OUT}/logs/marker_clusters.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=4000,
        runtime=60,
    params:
        job=stamped(job("markers:clusters", "markers", seed=config["seed"], **CLUSTERING)),
    script:
        "../scripts/job.py"


rule marker_tests:
    input:
        data=rules.marker_cells.output.data,
        clusters=rules.marker_clusters.output.result,
        clusterer=CLUSTERER_FILES,
    output:
        result=f"{OUT}/markers/result.zip",
    log:
        f"{OUT}/logs/marker_tests.log",
    conda:
        "../envs/flowcarve.yaml"
    threads: 4
    resources:
        mem_mb=4000,
        runtime=600,
    params:
        job=stamped(job("markers:tests", "markers", seed=config["seed"], **CLUSTERING)),
    script:
        "../scripts/job.py"


rule marker_table:
    input:
        result=rules.marker_tests.output.result,
    output:
        csv=f"{OUT}/markers/genes.csv",
        markdown=f"{OUT}/markers/markers.md",
        png=f"{OUT}/markers/markers.png",
        pdf=f"{OUT}/markers/markers.pdf",
        report=f"{OUT}/markers/report.html",
    log:
        f"{OUT}/logs/marker_table.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        job=stamped(job("markers:table", "markers")),
    script:
        "../scripts/job.py"


rule markers:
    input:
        rules.marker_clusters.output,
        rules.marker_table.output,
        undelivered(),
