"""The documentation of the parameters and attributes that every estimator has."""

from typing import TypeVar

_T = TypeVar("_T", bound=type)

_SHARED = """encoder : "auto" or callable, default="auto"
        The default is a small dense network on the whitened input. A function
        ``encoder(input_shape, n_outputs)`` returns a new Keras model of your own. It gets samples
        centred and scaled to about 1, and its outputs, linear and about 1, are scaled for it.
    refine : bool, default=True
        Polish the encoder's answers through the solver. Changing it needs no new fit.
    noise : "auto" or float, default="auto"
        The standard deviation of the noise on the data to be inverted. The encoder trains to
        withstand it. "auto" estimates it, for each sample.
    loss : {"mse", "mae", "huber"}, default="mse"
        The training loss. With "mae" or "huber", refinement also resists outliers.
    epochs : "auto" or int, default="auto"
        The most passes over the training samples. "auto" allows about 4,000 steps.
    batch_size : int, default=32
        Samples in each training step.
    learning_rate : float, default=0.01
        The peak of Adam's cosine schedule.
    validation_fraction : float, default=0.1
        The share of samples held out to stop training early, rounded down.
    warm_start : bool, default=False
        Go on training the fitted encoder, in place of a new one.
    random_state : int, RandomState or Generator, optional
        Seeds the weights, the batches and the training noise.
    verbose : int, default=0
        Show a progress bar while training.

    Attributes
    ----------
    encoder_ : keras.Model
        Maps complete samples to coefficients, in the user's units.
    decoder_ : skbipde.layers.Decoder
        The solver layer, on the coarsest grid that served the training samples.
    history_ : dict of lists
        "loss", "val_loss" and "learning_rate" for each epoch. A loss of 1 is about that of
        giving every sample the mean answer. "val_loss" is empty if no sample was held out.
    coef_names_ : list of str
        The coefficients, in the order that `predict` gives them.
    noise_ : float
        The stated noise level, or that of a typical training sample.
    n_features_in_ : int
        The length of the second axis of the data seen in `fit`."""


def with_shared_docs(cls: _T) -> _T:
    """Put the shared text in place of ``{shared}`` in a class's docstring."""
    if cls.__doc__:
        # Python 3.13 strips the indentation of docstrings.
        text = _SHARED if "    {shared}" in cls.__doc__ else _SHARED.replace("\n    ", "\n")
        cls.__doc__ = cls.__doc__.replace("{shared}", text)
    return cls
