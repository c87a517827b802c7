"""One microphone a talker: telling each channel's own speech from what leaks in from the others.

Detection runs on each channel as usual, while `Leaks` listens in. It keeps a `sketch` of some
minutes, finds the `paths` on which one channel's talker reaches another, and marks the frames that
these explain in full. `without` takes those out of the detection. With no path, nothing changes.
`strays` notices the leaks for which no path could be found.
"""

from torchepd.inference.talkers.leaks import Leaks, without

__all__ = ["Leaks", "without"]
