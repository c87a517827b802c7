"""Train the `two-hmm` detector: `python -m recipes.two_hmm`."""

from recipes.labelled_hmms import main
from torchepd.training.labelled_hmms import TwoHMMTask

if __name__ == "__main__":
    main("two-hmm", lambda detector: TwoHMMTask(detector, fresh=True), epochs=5)
