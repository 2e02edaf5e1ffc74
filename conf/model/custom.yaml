# model=custom model._target_=your_module.YourClass +model.argument=value
_target_: ???
