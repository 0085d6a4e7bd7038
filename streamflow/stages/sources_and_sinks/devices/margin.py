"""How much latency a sound server and a busy machine need, found from the breaks that they make."""

from collections import deque

_BREAKS, _WITHIN_S = 3, 300.0  # fewer are accidents, and opening the stream anew is a break too
_APART_S = 0.25  # closer breaks come from one stall
_FIRST_S, _LONGEST_S = 0.02, 0.16
_CALM_S = 2 * _WITHIN_S


class Margin:
    """Seconds to add to a stream's latency. They double whenever breaks keep coming, and halve after a calm."""

    seconds = _calm_since_s = 0.0

    def __init__(self) -> None:
        self._breaks: deque[float] = deque(maxlen=_BREAKS)

    def note_break(self, at_s: float) -> None:
        self._calm_since_s = at_s
        if not self._breaks or at_s - self._breaks[-1] >= _APART_S:
            self._breaks.append(at_s)

    def grows(self) -> bool:
        """True once for each time that the stream should be opened anew."""
        breaks = self._breaks
        if len(breaks) < _BREAKS or breaks[-1] - breaks[0] > _WITHIN_S or self.seconds >= _LONGEST_S:
            return False
        self.grow()
        return True

    def shrinks(self, at_s: float) -> bool:
        """As `grows`. Ask only when nobody would hear it."""
        if not self.seconds or at_s - self._calm_since_s < _CALM_S:
            return False
        self.seconds, self._calm_since_s = self.seconds / 2 if self.seconds > _FIRST_S else 0.0, at_s
        return True

    def grow(self) -> None:
        self._breaks.clear()
        self.seconds = min(max(_FIRST_S, 2 * self.seconds), _LONGEST_S)
