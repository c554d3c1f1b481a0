"""The errors and the warning that geokalman raises."""


class GeokalmanError(Exception):
    """Base of every error that geokalman raises on purpose."""


class InputError(GeokalmanError, ValueError):
    """An argument, a setting or a file cannot be used. The message names the cause and the mend."""


class NumericalError(GeokalmanError, ValueError):
    """The model cannot be evaluated on these data, for example because it leaves them no variance."""


class GeokalmanWarning(UserWarning):
    """A result was produced, but part of it needs attention."""
