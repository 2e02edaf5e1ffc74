"""Results that can be pickled at any time, so that joblib and Dask can return them."""

from typing import Any

import cloudpickle

__all__ = ["Picklable"]


class Picklable:
    """Its state may hold closures, both the user's and those of answers that it has worked out."""

    def __getstate__(self) -> Any:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
