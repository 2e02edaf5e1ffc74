_target_: sbi_rui.proposals.Rays
bisections: 10
