"""Train the `two-hmm` detector: `python -m recipes.two_hmm`."""

from recipes.labelled_hmms import main
from torchepd.training.hmms.labelled import TwoHMMTask

if __name__ == "__main__":
    # Trained over the floor that it runs with, the silence model is so narrow that any faint sound
    # beside a word passes for speech. So it learns over a deeper one.
    main(
        "two-hmm",
        lambda detector: TwoHMMTask(detector, fresh=True),
        epochs=5,
        threshold=0.3,
        training={"dynamic_range": 45.0},
        running={"dynamic_range": 30.0},
    )
