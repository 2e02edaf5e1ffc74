# surrogate=custom surrogate._target_=your_module.YourClass +surrogate.argument=value
_target_: ???
