"""Train the `two-hmm-adaptive` detector: `python -m recipes.two_hmm_adaptive`."""

from recipes.labelled_hmms import main
from torchepd.training.hmms.labelled import TwoHMMTask

if __name__ == "__main__":
    main("two-hmm-adaptive", lambda detector: TwoHMMTask(detector, fresh=True), epochs=5)
