# The four stages of every study, one shard of replicates at a time.
# Earlier stages have priority, so that no core waits at the end for one shard's whole chain.
SHARD = f"{OUT}/work/{{study}}/{{shard}}"


rule select:
    input:
        data=study_data,
    output:
        selected=f"{SHARD}/selected.zip",
    log:
        f"{OUT}/logs/select/{{study}}-{{shard}}.log",
    priority: 4
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=30,
    params:
        job=stage("shards:select", AFTER_SAMPLING),
    script:
        "../scripts/job.py"


rule sample:
    input:
        selected=rules.select.output.selected,
    output:
        samples=f"{SHARD}/samples.zip",
    log:
        f"{OUT}/logs/sample/{{study}}-{{shard}}.log",
    priority: 3
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=60,
    params:
        job=stage("shards:sample", AFTER_SAMPLING),
    script:
        "../scripts/job.py"


rule train:
    input:
        samples=rules.sample.output.samples,
    output:
        flows=f"{SHARD}/flows.zip",
        checkpoints=f"{SHARD}/checkpoints.csv",
    log:
        f"{OUT}/logs/train/{{study}}-{{shard}}.log",
    priority: 2
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=120,
    params:
        job=stage("train:run", AFTER_TRAINING, accelerator=config["accelerator"]),
    script:
        "../scripts/job.py"


rule infer:
    input:
        selected=rules.select.output.selected,
        samples=rules.sample.output.samples,
        flows=rules.train.output.flows,
    output:
        rows=f"{SHARD}/rows.zip",
    log:
        f"{OUT}/logs/infer/{{study}}-{{shard}}.log",
    priority: 1
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        job=stage("infer:run"),
    script:
        "../scripts/job.py"
