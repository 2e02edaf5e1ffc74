_target_: sbi_rui.Bentkus
variance: null
bounds: null
