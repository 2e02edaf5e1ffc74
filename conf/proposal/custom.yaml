# proposal=custom proposal._target_=your_module.YourClass +proposal.argument=value
_target_: ???
