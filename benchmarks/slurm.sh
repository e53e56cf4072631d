#!/usr/bin/env bash
# Run the quick config on a one-node Slurm with an MLflow server, both on loopback, and compare
# its numbers with a local run's. For Debian, as root: apt-get install slurm-wlm munge.
# All state is in a temporary folder; the system's own Slurm and munge settings are not touched.
set -euo pipefail
cd "$(dirname "$0")/.."
for tool in munged slurmctld slurmd; do
  command -v "$tool" >/dev/null || { echo "$tool is missing: apt-get install slurm-wlm munge" >&2; exit 1; }
done
export PATH="$PWD/.venv/bin:$PATH" MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
state=$(mktemp -d)
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
port=${MLFLOW_PORT:-5055}
node=$(hostname -s)
trap 'kill $(jobs -p) 2>/dev/null; wait; echo "Logs and outputs are in $state"' EXIT

cat >"$SLURM_CONF" <<CONF
ClusterName=flowcarve
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=$node NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=$(($(nproc) * 2000)) State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
mkdir "$state/controller" "$state/node" "$state/bin"
# Snakemake's plugin clears the SLURM_ variables, so srun would not find this private config.
printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(command -v srun)" >"$state/bin/srun"
chmod +x "$state/bin/srun"
PATH=$state/bin:$PATH
mungekey --create --keyfile "$state/munge.key"
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" >"$state/munge.log" 2>&1 &
sleep 1
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D >"$state/slurmd.log" 2>&1 &
(cd "$state" && exec mlflow server --host 127.0.0.1 --port "$port" --workers 1 \
  --backend-store-uri sqlite:///mlflow.db >mlflow.log 2>&1) &

ready() { [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && curl -sf "http://127.0.0.1:$port/health" >/dev/null; }
for _ in $(seq 90); do ready && break; sleep 1; done
ready || { tail -n 20 "$state"/*.log >&2; exit 1; }

# This Slurm has no accounting database, so job states come from squeue.
MLFLOW_TRACKING_URI=http://127.0.0.1:$port snakemake --profile workflow/profiles/slurm \
  --slurm-status-command squeue --slurm-no-account --config outdir="$state/out"
snakemake --cores all

for file in summary.csv tables/pbmc.csv replicates/{polynomial,spline,lasso,pcr}.csv; do
  cmp "results/quick/$file" "$state/out/$file"
done
python - "$port" "$(squeue -h -t COMPLETED | wc -l)" <<'PYTHON'
import sys

from mlflow import MlflowClient

client = MlflowClient(f"http://127.0.0.1:{sys.argv[1]}")
runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
assert {run.info.status for run in runs} == {"FINISHED"}
(whole,) = (run for run in runs if run.data.tags["stage"] == "workflow")
jobs = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == whole.info.run_id]
assert len(jobs) == int(sys.argv[2]), (len(jobs), sys.argv[2])
print(f"{len(jobs)} Slurm jobs, each a finished MLflow run. The tables equal the local run's.")
PYTHON
