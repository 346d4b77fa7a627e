#!/usr/bin/env bash
# Run every step through Kaldi's slurm.pl on a one-node Slurm of its own, and compare the results with run.pl's.
#
# It needs root, Debian's slurm-wlm and munge, and a checkout of Kaldi as KALDI_ROOT, with Kaldi's programs and kaldi-kev
# on the PATH. The daemons use 127.0.0.1, keep their files in a temporary folder, and end with the script.
set -euo pipefail
files=$(cd "$(dirname "$0")/../../tests/data/kaldi-files" && pwd)
top=$(mktemp -d) host=$(hostname -s)
chmod 755 "$top"
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$top"' EXIT
export SLURM_CONF=$top/slurm.conf

cat >"$SLURM_CONF" <<END
ClusterName=kev
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$top/munge.socket
StateSaveLocation=$top
SlurmdSpoolDir=$top/spool
SlurmctldPidFile=$top/controller.pid
SlurmdPidFile=$top/node.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=shared Nodes=$host Default=YES
END
mungekey --create --keyfile="$top/munge.key"
munged --foreground --force --key-file="$top/munge.key" --socket="$top/munge.socket" --pid-file="$top/munge.pid" \
  --seed-file="$top/munge.seed" 2>"$top/munge.log" &
sleep 1
slurmctld -D 2>"$top/controller.log" >&2 &
slurmd -D 2>"$top/node.log" >&2 &
for _ in $(seq 30); do if grep -q idle <(sinfo 2>/dev/null); then break; else sleep 1; fi; done
sinfo | grep idle || { tail "$top"/*.log && exit 1; }

cp -R "$files" "$top/recipe" && cd "$top/recipe"
ln -s "$KALDI_ROOT"/egs/wsj/s5/{steps,utils} .
echo "export SLURM_CONF=$SLURM_CONF" >path.sh
export PATH=$PATH:$PWD/utils
kaldi-kev link
for runner in run slurm; do
  options=(--cmd "$runner.pl" --nj 2) out=exp/$runner
  kev/train.sh "${options[@]}" data/train data/lang exp/tri3 "$out"
  kev/decode.sh "${options[@]}" --skip-scoring true exp/tri3/graph data/test "$out/decode"
  for step in align align_lats adapt; do "kev/$step.sh" "${options[@]}" data/test data/lang "$out" "$out/$step"; done
  kev/train_edt.sh "${options[@]}" --num-eigenvoices 2 20 40 data/train data/lang exp/tri1 "$out/edt"
done >"$top/steps.log" 2>&1 || { tail "$top/steps.log" && exit 1; }

for name in final.{ali,}space decode/lat.{1,2}.gz align/ali.1.gz align_lats/lat.1.gz adapt/models.1.ark edt/final.mdl; do
  cmp "exp/run/$name" "exp/slurm/$name"
done
echo "Slurm ran $(grep -rl "^# Running on" exp/slurm --include='*.log' | wc -l) jobs, with the same results as run.pl."
