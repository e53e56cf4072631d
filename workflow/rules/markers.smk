# The genes that differ between clusters of the user's own cells, by one of two methods.
MARKERS = config["markers"]
WHICH_CELLS = marker_keys("counts", "genes_in", "min_genes", "max_genes", "max_mitochondrial")


include: "markers_by_scan.smk" if MARKERS["clusterer"] else "markers_by_splitting.smk"
