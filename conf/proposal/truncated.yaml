# For a simulator's fit, with build=false.
_target_: sbi_rui.proposals.Truncated
