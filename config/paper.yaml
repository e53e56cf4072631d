# The paper at its full size. These keys replace those of config.yaml.
outdir: results/paper

pbmc:
  counts: paper
  label_column: fine_cell_type
  classes: [naive B cell, memory B cell]
  authors_way: true
  download:
    url: https://cf.10xgenomics.com/samples/cell-exp/9.0.0/5k_Human_Donor1_PBMC_3p_gem-x_5k_Human_Donor1_PBMC_3p_gem-x
    folder: results/downloads
    counts_sha256: 6c46fc939ed9d39d8cc228c29f2e6e6b0af0771a1a2c2bf1abc71e6788b122d5
    labels_sha256: bc079d7440df7bda617069dba092e41dec5167c2d6d260ffae4baced49f8b51e

studies:
  polynomial: {replicates: 2000, shard: 1000}
  spline: {replicates: 2000}  # the paper's 500 cannot show that the naive test is invalid
  lasso: {replicates: 1000, shard: 500}
  pcr: {replicates: 1000, shard: 250}

accuracy: {replicates: 100}

authors_recipe: {replicates: 50}

calibration: {replicates: 300}
