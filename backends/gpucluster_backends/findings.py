"""What a user should know about a result: kept as data, and then given as a warning."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called us, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("gpucluster", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Findings:
    """The caveats of one run. They are recorded whatever the caller's warning filters say."""

    def __init__(self) -> None:
        self.categories: dict[str, type[Warning]] = {}
        """The kind of warning of each message, in the order in which they arose."""

    @property
    def messages(self) -> list[str]:
        return list(self.categories)

    def add(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Record a message, and warn of it if it is new."""
        if message not in self.categories:
            self.categories[message] = category
            warn_caller(message, category)

    def add_unconverged(self, message: str) -> None:
        """Record that a solver stopped short, as the kind of warning that scikit-learn's users filter."""
        from sklearn.exceptions import ConvergenceWarning  # the import takes a second

        self.add(message, ConvergenceWarning)
