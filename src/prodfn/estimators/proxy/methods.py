"""The three proxy estimators."""

from prodfn.estimators.proxy.estimator import ProxyEstimator


class OlleyPakes(ProxyEstimator, tag="olley_pakes"):
    """The estimator of Olley and Pakes (1996), usually with investment as the proxy.

    The first stage regresses output on the free inputs and a polynomial in the states and the
    proxy. The second finds the states' elasticities by least squares of ξ + ε.

    Parameters
    ----------
    panel, output, free, state
        As in `ACF`.
    proxy : column name or list of them
        Log investment. Rows where it is zero are dropped.
    other_states, weights, degree, motion_degree, controls, categorical, motion_variables
        As in `ACF`.
    motion_interactions, memory, time_varying, exit, instruments, near, starts
        As in `ACF`.

    References
    ----------
    Olley and Pakes (1996).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> frame["i"] = frame["omega"] + 0.5 * frame["k"]  # investment that rises with ω
    >>> model = pf.OlleyPakes(frame, output="y", free="l", state="k", proxy="i")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Olley-Pakes"
    free_in_first_stage = True


class LevinsohnPetrin(ProxyEstimator, tag="levinsohn_petrin"):
    """The estimator of Levinsohn and Petrin (2003), usually with materials as the proxy.

    The stages are those of `OlleyPakes`. If the proxy is also a free input, its elasticity comes
    from the second stage, with its lag as the instrument.

    Parameters
    ----------
    panel, output, free, state
        As in `ACF`.
    proxy : column name or list of them
        Log materials, or another flexible input such as electricity.
    other_states, weights, degree, motion_degree, controls, categorical, motion_variables
        As in `ACF`.
    motion_interactions, memory, time_varying, exit, instruments, near, starts
        As in `ACF`.

    References
    ----------
    Levinsohn and Petrin (2003).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)  # the true elasticities are 0.6 and 0.4
    >>> model = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m")
    >>> model.fit().params.round(2).to_dict()
    {'l': 0.6, 'k': 0.4}
    """

    name = "Levinsohn-Petrin"
    free_in_first_stage = True


class ACF(ProxyEstimator, tag="acf"):
    """Estimate a production function by the method of Ackerberg, Caves and Frazer (2015).

    The first stage regresses output on a polynomial in all inputs and the proxy. The second
    solves E[ξ_t·(free inputs at t - 1, states at t)] = 0. These moments often have several
    roots. The results list them in `roots`, and the fit warns if a rival is as credible.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log value added or log gross output. For gross output, list materials in `free`.
    free : column name or list of them
        Log inputs that are chosen in the period itself. One of them may be the proxy.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    proxy : column name or list of them
        Log investment or log materials. Several enter the first stage's polynomial together.
    other_states : column name or list of them, optional
        States that are no inputs, such as age, in any units. Each enters like a state, but its
        coefficient is in `auxiliary`, and no part of returns to scale.
    weights : column name, optional
        Sampling weights, in levels.
    degree : int, default 3
        The degree of the first stage's polynomial, and of the survival probit's.
    motion_degree : int, default 3
        The degree of g.
    controls : column names, or a mapping from names to stages, optional
        Variables in any units. Stage "output" puts a control in the first stage and nets it out
        of productivity; "proxy" puts it there and keeps it in productivity; "motion" adds its
        values at t and t - 1 to the law of motion. A plain list means ("output", "motion").
        Text, categories and the panel's time column get an effect for each value.
    categorical : column name or list of them, optional
        Those controls that hold numbers but are codes, such as industries.
    motion_variables : column name or list of them, optional
        Variables in any units, such as R&D or exporting, whose lags enter g.
    motion_interactions : bool, default False
        Put `motion_variables` inside g's polynomial, rather than add them linearly.
    memory : bool, default False
        For firms that differ permanently: add each firm's means of the proxy and the states, up to
        t - 1, to the law of motion.
    time_varying : bool, default False
        Put time inside the first stage's polynomial.
    exit : bool or column name, default False
        Correct for exit. True infers it from firms that leave for good before the last period.
        A column is 1 in a firm's last period before it exits.
    instruments : list of column names and Lag, optional
        Spare instruments, in any units, for two-step GMM. A bare name is the current value.
    near : mapping from inputs to numbers, optional
        Choose the solution nearest to these elasticities, in place of the usual rule.
    starts : int, default 32
        The number of starts in the search for solutions, beside the linear law's roots.

    References
    ----------
    Ackerberg, Caves and Frazer (2015); Kim, Luo and Su (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=1)  # the true elasticities are 0.6 and 0.4
    >>> results = pf.ACF(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> results.table[["estimate", "lower", "upper"]].round(2)
       estimate  lower  upper
    l       0.6   0.59   0.62
    k       0.4   0.37   0.43
    """

    name = "Ackerberg-Caves-Frazer"
    free_in_first_stage = False
