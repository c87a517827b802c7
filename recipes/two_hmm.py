"""Train the `two-hmm` detector: `python -m recipes.two_hmm`."""

from recipes.labelled_hmms import main
from torchepd.training.hmms.labelled import TwoHMMTask

if __name__ == "__main__":
    # At 0.5, stretches of loud hiss next to a word pass for speech.
    main("two-hmm", lambda detector: TwoHMMTask(detector, fresh=True), epochs=5, threshold=0.6)
