"""Numbers as text."""

import math


def rounded(value: float, width: float = math.nan) -> str:
    """Three digits; or more, if it takes those to show a difference of `width`. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    digits = 3
    if value and 0 < width < abs(value):
        digits = min(max(math.ceil(math.log10(abs(value) / width)) + 2, 3), 9)
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def short_pvalue(pvalue: float) -> str:
    """Two digits; or a bound, where a float can hold no smaller number. NaN is blank."""
    return "" if math.isnan(pvalue) else "<1e-300" if pvalue < 1e-300 else f"{pvalue:.2g}"
