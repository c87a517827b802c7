"""Speech detection over whole data sets. A recording passes through three folders, in this order:

1. `plan`, what to do: `inputs` finds the recording and makes it one of the `jobs`, `naming` gives
   it an id, and `outputs` says where its results may go.
2. `work`, doing it: `dispatch` hands jobs to `local` or to `cluster`. On either, `pipeline` has the
   steps: get the bytes (`sources`), decode, detect (`batching`), find the `segments`, measure
   their `quality`, and cut.
3. `results`, what is kept: `journal` records the job's outcome, `resuming` takes over those of
   an earlier run, `report` counts it and names its problems, and `left_out` lists what the
   filters refused.

`files` takes that way for `detect_files`, and `commands` for the command line and for
`cuts`, which has `trim_files` and `split_files`.
"""

from torchepd.batch.cuts import Clips, split_files, trim_files
from torchepd.batch.files import Result, detect_files

__all__ = ["Clips", "Result", "detect_files", "split_files", "trim_files"]
