#!/usr/bin/env bash
# The sweeps behind docs/evidence/sets.md: `bench.sh accuracy [folder of real data]`, `large`, `small`, `sharp` or `compare`.
set -euo pipefail
export OMP_NUM_THREADS=1
sweep() { sbi-rui-bench -m every_round=false "hydra.sweep.dir=results/$1" "${@:2}"; }

if [ "$1" = accuracy ]; then
  problems=geometric_2,geometric_5,geometric_10,geometric_20,location_20,shell,balls,tube,normal_mixture
  sweep accuracy "problem=$problems${2:+,apples,hawaii}" seed=0,1,2 geometry=true "data_folder=${2:-null}"
elif [ "$1" = large ]; then
  sweep large problem=normals_14,normals_20,normals_20_tenfold,normals_59,classes_83,geometric_50 geometry=true members=2000
elif [ "$1" = small ]; then
  sweep small "problem=geometric_2$(printf ',geometric_2_%s' lognormal poisson two_kinds many_zeros)" seed=0,1,2
elif [ "$1" = sharp ]; then
  problems=sharp_geometric_2,sharp_geometric_5,sharp_geometric_10,sharp_geometric_20,sharp_normal_mixture
  sweep sharp "problem=$problems" members=1000
else
  sweep compare/proposals problem=geometric_2,discrimination_8,geometric_5 fraction=0.05,0.15,0.5 \
    proposal=boundary,sobol,straddle,lse seed=10,11,12 members=2000
  sweep compare/paper problem=geometric_2,geometric_5,balls,location_20 members=2000 \
    proposal=uniform surrogate=boosting target=indicator features=theta rounds=1
  sweep compare/theta problem=geometric_5 features=theta surrogate=mlp,boosting,knn members=2000
  sweep compare/surrogates problem=geometric_5 surrogate=mlp,boosting,knn members=2000
fi
