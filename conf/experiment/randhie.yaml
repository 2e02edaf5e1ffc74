# @package _global_
defaults:
  - shared
  - _self_

# This study is not in the paper, so it uses the default rule, which caps the terms.
quick:
  {covariates: 2, stride: 10, methods: [KL ceiling], surrogate: knn, budget: 1500, audit_budget: 3000}
full:
  covariates: 9
  stride: 1
  methods: [KL ceiling, KL ceiling crossfit]
  surrogate: mlp
  budget: null
  audit_budget: null
