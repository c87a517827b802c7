"""Train the `discrete-hmm` detector: `python -m recipes.discrete_hmm`."""

from recipes.labelled_hmms import main
from torchepd.training.hmms.labelled import CountingTask

if __name__ == "__main__":
    main("discrete-hmm", CountingTask, epochs=1)
