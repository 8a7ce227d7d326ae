#!/bin/sh
# The mean deflection of a beam for three lengths and two loads, from an external program to a table and a plot.
# Further arguments, such as --workers 4, go to distmc. A second run takes its values from the folder `evaluations`.
set -e
here=$(dirname "$0")

distmc expect "awk -f '$here/beam.awk' beam.in" --program \
    --template "$here/beam.in.template" --output beam.out --pattern 'tip deflection = (\S+)' \
    --inputs "$here/inputs.csv" --sweep "$here/cases.csv" \
    --rtol 0.02 --max-evals 200 --seed 1 --evaluations evaluations --out deflection.parquet "$@"
distmc plot deflection.parquet --against length
