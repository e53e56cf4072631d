rule draw:
    input:
        data=figure_data,
    output:
        png=report(
            f"{OUT}/figures/figure{{number}}.png",
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{number}"},
        ),
        pdf=f"{OUT}/figures/figure{{number}}.pdf",
    log:
        f"{OUT}/logs/draw/{{number}}.log",
    conda:
        "../envs/flowcarve.yaml"
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=stamped(figure_job),
    script:
        "../scripts/job.py"


rule figures:
    input:
        expand(rules.draw.output, number=FIGURES),
