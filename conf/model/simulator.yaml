# model=simulator model.draw=your_module.draw 'model.space={rate:[0,2],size:[1,9]}'
_target_: sbi_rui.cli.simulators.simulator
draw: null
space: null
batched: false # true if draw maps a (B, P) tensor to B rows
summaries: null # a file of learned summaries, or your_module.function
simulations: null
on_failure: error
draws: 400 # under divergence=mmd
