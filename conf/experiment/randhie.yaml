# @package _global_
defaults:
  - shared
  - _self_

quick: {covariates: 2, stride: 10, methods: [KL], surrogate: knn, budget: 1500, audit_budget: 3000}
full:
  covariates: 9
  stride: 1
  methods: [KL, KL crossfit]
  surrogate: mlp
  budget: null
  audit_budget: null
