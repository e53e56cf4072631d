# snakemake --profile workflow/profiles/slurm --configfile config/paper.yaml
# Set MLFLOW_TRACKING_URI to a server: SQLite is not safe on a shared file system.
# Each rule states its own memory and time. Add your partition and account with
# --default-resources slurm_partition=NAME slurm_account=NAME
executor: slurm
jobs: 200
latency-wait: 60
slurm-init-seconds-before-status-checks: 5
