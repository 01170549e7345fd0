"""scikit-learn's conventions, once for every estimator. It is imported only when it is calling."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._data.frames import Names
from ._errors import NotFitted
from ._progress import chosen_bar, reported
from .kernels import _contract as contract
from .kernels._polynomial import as_kernel

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])

_ROUTED = ("fit", "partial_fit", "predict", "score")
_METADATA = ("sample_weight", "offset", "derivative", "link", "groups")
_UNCHANGED = "$UNCHANGED$"  # scikit-learn's word for a request that is to stay


def entry_point(method: Method) -> Method:
    """Lets `X=` stand for `x=`, and gives the call its progress bar."""
    with_bar = reported(method)

    @wraps(method)
    def either(*args: Any, **keywords: Any) -> Any:
        if "X" in keywords and "x" not in keywords:
            keywords["x"] = keywords.pop("X")
        return (with_bar if chosen_bar.get() else method)(*args, **keywords)

    return either  # type: ignore[return-value]


def takes_nested_arguments(constructor: Method) -> Method:
    """So that `Model(**model.get_params())` works, with its `kernel__order` and the like."""

    @wraps(constructor)
    def construct(self: "Estimator", *args: Any, **keywords: Any) -> None:
        nested = {name: keywords.pop(name) for name in list(keywords) if "__" in name}
        constructor(self, *args, **keywords)
        if nested:
            self.set_params(**nested)

    return construct  # type: ignore[return-value]


def _defaults_of(cls: type) -> dict[str, Any]:
    """The named arguments of a constructor, with their defaults."""
    parameters = inspect.signature(cls).parameters.values()
    return {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


defaults_of: Callable[[type], dict[str, Any]] = cache(_defaults_of)


class Estimator:
    """Arguments are stored as given and checked by `fit`, which leaves one immutable `_state`."""

    __slots__ = ("__dict__", "__weakref__", "_cached")  # a prediction must not change __dict__
    _estimator_type = "regressor"
    _library_class: ClassVar[type]  # the class of lrss that this is, or derives from
    _state: Any = None

    def __init_subclass__(cls, own: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if own:
            cls._library_class = cls

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments.

        Parameters
        ----------
        deep : bool
            Whether to add those of a built-in kernel or an inner model, as in `kernel__order`.

        Returns
        -------
        dict
        """
        params = {name: getattr(self, name) for name in self._parameter_names()}
        for name, value in list(params.items()) if deep else ():
            inner = value.get_params() if _is_estimator(value) else contract.arguments(value)
            params |= {f"{name}__{key}": item for key, item in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next fit.

        Parameters
        ----------
        **params
            As `get_params` names them. `kernel__order=3` makes a new kernel.

        Returns
        -------
        self
        """
        known = self._arguments() | self.get_params(deep=False)
        changes: dict[str, Any] = {}
        nested: dict[str, dict[str, Any]] = {}
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in known or (inner and name != "kernel" and not _is_estimator(known[name])):
                raise ValueError(f"{key} is not an argument; use one of {', '.join(known)}.")
            if inner:
                nested.setdefault(name, {})[inner] = value
            else:
                changes[name] = value
        for name, values in nested.items():
            target = changes.get(name, known[name])
            changes[name] = (
                target.set_params(**values)
                if _is_estimator(target)
                else contract.changed(as_kernel(target), values)
            )
        for name, value in changes.items():
            setattr(self, name, value)
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of columns that were fitted."""
        return self._columns()[0]

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """Their names, if they came in a frame and are all text."""
        state, given = vars(self).get("_given_names", (self, None))
        if state is self._state:
            return given
        names = self._columns()[1]
        if names is None or not all(isinstance(name, str) for name in names):
            raise AttributeError("feature_names_in_ needs a fit to a frame whose names are text.")
        return np.array(names, object)

    @feature_names_in_.setter
    def feature_names_in_(self, names: Any) -> None:
        """shap hides them, on a copy. It changes only what is reported, until the next fit."""
        self._given_names = self._state, names

    def get_metadata_routing(self) -> Any:
        """What scikit-learn may pass on to each method, beside X and y."""
        from sklearn.utils.metadata_routing import MetadataRequest

        routing = MetadataRequest(owner=type(self).__name__)
        stated = getattr(self, "_metadata_request", None)
        for method in _ROUTED:
            requests = getattr(stated, method).requests if stated else {}
            for name in self._metadata(method):
                getattr(routing, method).add_request(param=name, alias=requests.get(name))
        return routing

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for arguments of `fit`, such as `sample_weight`.

        Parameters
        ----------
        **requests : bool, str or None
            For each argument: whether to pass it on, or the name under which it comes.

        Returns
        -------
        self
        """
        return self._request("fit", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for arguments of `predict`.

        Parameters
        ----------
        **requests : bool, str or None
            For each argument: whether to pass it on, or the name under which it comes.

        Returns
        -------
        self
        """
        return self._request("predict", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for arguments of `score`.

        Parameters
        ----------
        **requests : bool, str or None
            For each argument: whether to pass it on, or the name under which it comes.

        Returns
        -------
        self
        """
        return self._request("score", requests)

    def __repr__(self) -> str:
        defaults = defaults_of(self._library_class) | defaults_of(type(self))
        shown = [
            f"{name}=<{len(value)} points>"
            if name == "grid" and hasattr(value, "__len__")
            else f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if type(value) is not type(defaults[name]) or not np.array_equal(value, defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(allow_nan=self._arguments().get("nan_policy") in ("omit", "keep")),
        )

    def _columns(self) -> tuple[int, Names]:
        """The number and the names of the columns that were fitted."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return vars(self).copy()

    def _answers(self, make: Callable[[Any], T]) -> T:
        """What answers queries about the current state, made once for each."""
        state, cached = self._state, getattr(self, "_cached", None)
        if cached is None or cached[0] is not state:
            cached = self._cached = state, make(self._fitted())
        return cached[1]

    def _fitted(self) -> Any:
        if self._state is None:
            raise NotFitted("The model is not fitted; call fit first.")
        return self._state

    def _arguments(self) -> dict[str, Any]:
        """Those of the library's class, whatever a subclass's constructor takes."""
        defaults = defaults_of(self._library_class)
        return {name: getattr(self, name, default) for name, default in defaults.items()}

    def _parameter_names(self) -> list[str]:
        """A subclass's own if it stores them; with ours too if it passes keywords on."""
        own, ours = list(defaults_of(type(self))), list(defaults_of(self._library_class))
        if not all(hasattr(self, name) for name in own):
            return ours
        passes_on = inspect.getfullargspec(type(self).__init__).varkw is not None
        return list(dict.fromkeys(own + ours)) if passes_on else own

    def _metadata(self, method: str) -> list[str]:
        taken = inspect.signature(getattr(self, method)).parameters if hasattr(self, method) else ()
        return [name for name in _METADATA if name in taken]

    def _request(self, method: str, requests: dict[str, Any]) -> Self:
        routing = self.get_metadata_routing()
        for name, alias in requests.items():
            if name not in self._metadata(method):
                raise TypeError(f"{method} takes no {name}; use one of {self._metadata(method)}.")
            if alias != _UNCHANGED:
                getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request = routing  # the name that scikit-learn's clone copies
        return self


def _is_estimator(value: Any) -> bool:
    return isinstance(value, Estimator)


def r_squared(predicted: NDArray[Any], y: NDArray[Any], w: NDArray[Any] | None) -> float:
    """Undefined for one row. For constant y, one if the prediction is perfect and else zero."""
    if len(y) < 2:
        return np.nan
    total = np.average((y - np.average(y, weights=w)) ** 2, weights=w)
    left = np.average((y - predicted) ** 2, weights=w)
    return float(1 - left / total if total else left == 0)


def leaves_sigma_unknown(rows: Any, df: Any) -> Any:
    """With under one residual df, or under 2% of the rows, sigma reflects lambda, not noise."""
    return rows - df < np.maximum(0.9, 0.02 * rows)
