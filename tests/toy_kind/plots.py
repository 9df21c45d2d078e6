from parqlb.results.choice import Output
from parqlb.results.plots.style import new_figure


def means_figure(results, choice):
    figure, (axes,) = new_figure(size=(2, 2))
    axes.plot(results.mean)
    return figure


PICTURES = {"means": Output(means_figure, ())}
