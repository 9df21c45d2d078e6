from parqlb.kinds.script import calculate


def mean_powers(sheet, *, count, centre=0.0, valley="both", comm=None):
    return calculate("powers", **locals())
