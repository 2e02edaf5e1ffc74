_target_: sbi_rui.LatentClass
classes: 2
