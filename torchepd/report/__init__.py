"""One page that shows how a run went.

`rows` reads a manifest, `survey` counts it and `picks` what is worth hearing. `excerpts` fetches
that audio, `media` draws and encodes it, and `page` fills page.html.
"""

from torchepd.report.write import write_report

__all__ = ["write_report"]
