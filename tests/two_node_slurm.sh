#!/bin/sh
# Runs a command beside a SLURM of two nodes, a and b, with a CPU each. Start it as root, in a new network namespace.
set -eu
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, SLURM's look-ups of names fail
here=$(mktemp -d) host=$(hostname -s)
mkdir "$here/state" "$here/a" "$here/b"
mungekey --create --keyfile "$here/key"
export SLURM_CONF="$here/slurm.conf"
{
    echo "ClusterName=test"
    echo "SlurmctldHost=$host(127.0.0.1)"
    echo "SlurmUser=root"
    echo "AuthInfo=socket=$here/munge,cred_expire=5"  # a requeued job waits for that
    echo "StateSaveLocation=$here/state"
    echo "SlurmctldPidFile=$here/controller.pid"
    echo "SlurmdSpoolDir=$here/%n"
    echo "SlurmdPidFile=$here/%n.pid"
    echo "SlurmdParameters=config_overrides"
    echo "ProctrackType=proctrack/linuxproc"
    echo "SelectType=select/cons_tres"
    echo "SelectTypeParameters=CR_CPU"
    echo "SchedulerParameters=sched_interval=1,batch_sched_delay=0"
    echo "KillWait=10"
    echo "NodeName=a NodeHostname=$host NodeAddr=127.0.0.1 Port=17001 CPUs=1"
    echo "NodeName=b NodeHostname=$host NodeAddr=127.0.0.1 Port=17002 CPUs=1"
    echo "PartitionName=all Nodes=a,b Default=YES State=UP"
} >"$SLURM_CONF"

munged --foreground --force --key-file "$here/key" --socket "$here/munge" --pid-file "$here/munge.pid" \
    --seed-file "$here/seed" >"$here/log" 2>&1 &
daemons=$!
until [ -S "$here/munge" ]; do sleep 0.1; done
for daemon in "slurmctld -D -c" "slurmd -D -N a" "slurmd -D -N b"; do
    $daemon >>"$here/log" 2>&1 &
    daemons="$! $daemons"
done
trap 'scancel --user root; for each in $daemons; do kill $each; wait $each || true; done; rm -r "$here"' EXIT
for _ in $(seq 60); do
    [ "$(timeout 3 sinfo --noheader --format '%t %D' 2>/dev/null)" = "idle 2" ] && break
    sleep 0.5
done
"$@"
