# After paper.yaml: the full-size studies with the quick config's cells, for use offline.
pbmc:
  counts: stand-in
  label_column: bulk_labels
  classes: [CD14+ Monocyte, Dendritic]
  authors_way: false
