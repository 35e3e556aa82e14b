"""An estimator for scikit-learn's pipelines and searches. It needs the ``sklearn`` extra."""

try:
    from semicompreg.models.illness_death._estimator import IllnessDeathEstimator
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    raise ImportError(
        "This needs scikit-learn, which semicompreg's 'sklearn' extra installs."
    ) from None

__all__ = ["IllnessDeathEstimator"]
