"""A progress bar with the loss and the time left."""

import sys

from tqdm import tqdm

# tqdm counts in whole numbers.
_TICKS = 1000


class Progress:
    """Shows how far a fit is. By default it appears on a terminal only, so logs stay clean."""

    def __init__(self, shown: bool | None, done: float) -> None:
        if shown is None:
            shown = sys.stderr is not None and sys.stderr.isatty()
        self._bar = tqdm(
            total=_TICKS,
            initial=int(_TICKS * done),
            disable=not shown,
            leave=False,
            smoothing=0,
            bar_format="fitting {percentage:3.0f}%|{bar}| {remaining} left{postfix}",
        )

    def show(self, done: float, step: int, loss: float) -> None:
        """Report that the fraction `done` of the fit is over."""
        self._bar.set_postfix_str(f"step {step}, loss {loss:.2e}", refresh=False)
        self._bar.update(int(_TICKS * min(done, 1)) - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()
