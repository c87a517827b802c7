"""How much speech each recording holds: python many_files.py FILE_OR_FOLDER..."""

import sys

from torchepd.batch import detect_files

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for result in detect_files(sys.argv[1:], min_silence=0.3):
        if result.error:  # a bad file is a result too, and the run goes on
            print(result.error, file=sys.stderr)
            continue
        speech = sum(segment.end - segment.start for segment in result.segments)
        print(f"{result.id}: {speech:.2f} s of speech in {result.duration:.2f} s")
