from gee3._reporting.estimates_plot import EstimatesPlot


def MeansPlot(frame, *_):  # type: ignore  # FORWARD
    return EstimatesPlot(frame)
