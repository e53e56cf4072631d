# The quick config: every output from few replicates, with no download. README.md lists the keys.
outdir: results/quick
seed: 0
recipe: default
accelerator: cpu
published: results/published

pbmc:
  counts: stand-in
  labels: null
  label_column: bulk_labels
  classes: [CD14+ Monocyte, Dendritic]
  authors_way: false
  authors:  # for `counts: authors`
    url: https://raw.githubusercontent.com/liusf15/transport_selinf/38c064ebf24007a86b636c1d9021fa8d364fe03d/experiments/single_cell/filtered_gene_expression.zip
    folder: results/downloads
    git_blob: 9622a3ef56a4c9b69a1bc981e5729caac58a74b8

markers:
  counts: stand-in
  genes_in: null
  min_genes: 200
  max_genes: null
  max_mitochondrial: 0.2
  level: 0.95
  resolution: null
  batch: null
  compare_to: null
  clusterer: null  # with one, the genes are tested by a scan, which takes the next three keys
  genes: 2000
  components: 10
  randomize: 0

studies:
  polynomial: {figure: 5, replicates: 100, shard: 500}
  spline: {figure: 6, replicates: 50, shard: 5000}
  lasso: {figure: 7, replicates: 25, shard: 250}
  pcr: {figure: 8, replicates: 10, shard: 125}

accuracy: {replicates: 2, paper_replicates: 0, shard: 10}

authors_recipe: {replicates: 2, shard: 25}

calibration: {replicates: 2, shard: 100, cells: ["*"]}

analyses: []
