"""The part of `taubr.results.drawing` that a scan's figure uses."""

from taubr.results.drawing import BLUE, GREY, WIDTH, marked, mode_labels, plain, save_figure, styled

__all__ = ["BLUE", "GREY", "WIDTH", "marked", "mode_labels", "plain", "save_figure", "styled"]
