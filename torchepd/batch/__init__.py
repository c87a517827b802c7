"""Speech detection over whole data sets. A recording passes through three folders, in this order:

1. `plan`, what to do: `inputs` finds the recording and makes it a job; `outputs` says where its
   results may go; `jobs` packs jobs into tasks, one for a worker to take at a time.
2. `work`, doing it: `dispatch` hands the tasks to `local` or to `cluster`. On either, `pipeline`
   decodes the recording into windows, has `batching` detect their speech, and cuts the audio.
3. `results`, what is kept: `journal` records the job's outcome, `resuming` takes over those of
   an earlier run, and `report` counts it and names its problems.

`files` takes that way for `detect_files`, and `commands` for the command line.
"""

from torchepd.batch.files import Result, detect_files

__all__ = ["Result", "detect_files"]
