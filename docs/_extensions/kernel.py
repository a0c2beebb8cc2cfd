"""Runs first in each of the manual's kernels. A cell must warn if, and only if, it says so."""


def _prepare(shell):
    import html
    import re
    import warnings

    from IPython.display import display

    seen = []

    def show(message, kind, *_):
        seen.append(text := f"{kind.__name__}: {message}")
        forms = {"text/plain": text, "text/html": f'<p class="warned">{html.escape(text)}</p>'}
        display(forms, raw=True)

    def check(result):
        if result.success and bool(seen) != bool(re.search(r"#.*\bwarns\b", result.info.raw_cell)):
            result.error_in_exec = AssertionError(f"The comment '# warns' does not match {seen}.")
            shell.showtraceback((AssertionError, result.error_in_exec, None), exception_only=True)
        seen.clear()

    warnings.showwarning = show
    shell.events.register("post_run_cell", check)
    # A plot returns its axes, which are not worth printing.
    hidden = shell.display_formatter.ipython_display_formatter
    hidden.for_type_by_name("matplotlib.axes._axes", "Axes", lambda axes: None)


_prepare(get_ipython())  # noqa: F821
