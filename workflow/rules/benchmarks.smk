rule accuracy:
    input:
        rows=shard_rows("accuracy"),
    output:
        csv=f"{OUT}/tables/accuracy.csv",
        markdown=f"{OUT}/tables/accuracy.md",
        png=f"{OUT}/figures/accuracy.png",
        pdf=f"{OUT}/figures/accuracy.pdf",
        bounds_png=f"{OUT}/figures/bounds.png",
        bounds_pdf=f"{OUT}/figures/bounds.pdf",
    log:
        f"{OUT}/logs/accuracy.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("accuracy:run", "accuracy")),
    script:
        "../scripts/job.py"


rule accuracy_simulated:
    input:
        rows=shard_rows("simulated"),
    output:
        csv=f"{OUT}/tables/simulated.csv",
        markdown=f"{OUT}/tables/simulated.md",
    log:
        f"{OUT}/logs/accuracy_simulated.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("accuracy:run", "simulated")),
    script:
        "../scripts/job.py"


rule authors_recipe:
    input:
        rows=shard_rows("authors_recipe"),
    output:
        csv=f"{OUT}/tables/authors_recipe.csv",
        summary=f"{OUT}/tables/authors_recipe_summary.csv",
        markdown=f"{OUT}/tables/authors_recipe.md",
    log:
        f"{OUT}/logs/authors_recipe.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(job("authors_recipe:run", "authors_recipe")),
    script:
        "../scripts/job.py"
