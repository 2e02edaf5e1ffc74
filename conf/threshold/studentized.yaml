_target_: sbi_rui.Studentized
delta: 0.01
jitter: false
ceiling: 5.0
floor: null
