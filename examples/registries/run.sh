#!/bin/sh
# Make four synthetic registries in DIR (default: out/registries), then analyse and combine them.
# Set KCOR if the command is not on the path, like KCOR=scripts/kcor.
set -eu
kcor=${KCOR:-kcor} folder=${1:-out/registries} seed=0
for registry in north:900000 south:600000 east:400000 island:30000; do
    seed=$((seed + 1))
    "$kcor" synth --people "${registry#*:}" --seed $seed --effect 2=0.7@2021-41:2022-16 \
        --out "$folder/${registry%:*}.csv"
done
cp "$(dirname "$0")/study.yaml" "$folder"
"$kcor" batch "$folder/study.yaml" --out "$folder/results"
