"""The exceptions by which a function says that x is outside its domain."""

import re

# The words of the module math, before Python 3.14 and since.
_MATH = re.compile(
    r"math domain error|expected a ((positive|nonnegative|finite) input|number (in range|between)).*"
)


def is_domain_error(error: Exception) -> bool:
    """Each array library has a LinAlgError of its own."""
    if isinstance(error, ArithmeticError):
        return True
    if any(kind.__name__.endswith("LinAlgError") for kind in type(error).__mro__):
        return True
    return type(error) is ValueError and bool(_MATH.fullmatch(str(error)))
