keep-going: true  # a failed download must not cost the figures
rerun-incomplete: true
nolock: true  # the Snakefile locks its outdir, with a lock that a killed run does not leave behind
scheduler: greedy
