#!/bin/sh
# Installs the project, from its root, into /opt/shard. The Dockerfile and shard.def share this.
set -eu

python3 -m venv /opt/shard
PATH=/opt/shard/bin:$PATH
pip install --no-cache-dir --no-deps --requirement docker/requirements.txt
pip install --no-cache-dir --no-deps .
pip check
pip uninstall --yes pip

for package in networkx nibabel nipype numba pandas scipy; do
    find /opt/shard/lib/python3*/site-packages/"$package" -name tests -prune -exec rm -r {} +
done

# Correcting two minute scans checks the install, and compiles the kernels into it. Nodes with
# another kind of processor compile their own, once, into OUT_DIR/.cache.
scratch=$(mktemp -d)
export HOME="$scratch"
cd "$scratch"
shard simulate plain --protocol micro --distortion single --multiband 1
shard simulate rich --protocol micro --noise complex --distortion interleaved --no-fieldmap
shard-bids plain/bids plain/out participant
shard-bids rich/bids rich/out participant --eddy-currents on
shard-eddy --version
cd /
rm -r "$scratch"
chmod -R a+rX /opt/shard
