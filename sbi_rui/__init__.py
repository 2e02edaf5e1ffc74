"""Confidence sets that stay valid when the model is wrong and irregular.

    test = sbi_rui.split_test(data, model)    # a p-value for every θ
    region = sbi_rui.build_set(test)          # the θ that it does not reject

`__init__.pyi` lists the public names, for type checkers and for this module alike. Each is imported
when it is first used, so that a program pays only for what it needs.
"""

import lazy_loader

from sbi_rui.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
