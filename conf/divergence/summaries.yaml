_target_: sbi_rui.SummaryDistance
