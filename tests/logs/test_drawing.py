import numpy as np

from logs.report import Chart, Panel, Report, Scene
from logs.report.charts import draw_chart
from logs.report.scene import links


def drawn(t, values):
    chart = Chart("x", "", "", [Panel("x", t, values[:, None])])
    return draw_chart(Report("", "", "good", ["a"]), chart).axes[0].lines[0].get_xydata()


def test_a_long_curve_is_thinned_without_losing_a_spike():
    t, values = np.arange(144_000) / 240, np.zeros(144_000)
    values[[0, 77_777, 143_999]] = 2, -3, 1
    points = drawn(t, values)
    assert len(points) <= 2000
    spikes = points[points[:, 1] != 0]
    np.testing.assert_array_equal(spikes[:, 1], [2, -3, 1])
    np.testing.assert_allclose(spikes[:, 0], t[[0, 77_777, 143_999]], atol=0.6)


def test_no_line_is_drawn_across_an_outage():
    t = np.append(np.arange(100), 200 + np.arange(100)) / 240
    assert np.flatnonzero(np.isnan(drawn(t, t)[:, 1])).tolist() == [100]


def test_links_join_members_within_range_in_the_missions_dimensions():
    position = np.array([[[0, 0, 0], [1, 0, 0], [0, 1, 2], [0.1, 0, 0], [np.nan] * 3]])
    members, room = np.array([[True, True, True, False, True]]), ((0, 0), (1, 1))
    found = [
        links(Scene(np.zeros(1), position, members, 0.1, room, "", dim, 1.2), 0).tolist() for dim in (2, 3)
    ]
    assert found == [[[[0, 0], [1, 0]], [[0, 0], [0, 1]]], [[[0, 0], [1, 0]]]]


def test_a_large_swarms_band_reaches_its_one_worst_moment():
    t, values = np.arange(10_000) / 240, np.tile(np.arange(21.0), (10_000, 1))
    values[5003, 7], values[:50] = -4, np.nan
    chart = Chart("x", "", "", [Panel("x", t, values, banded=True)])
    [axes] = draw_chart(Report("", "", "good", ["a"] * 21), chart).axes
    assert tuple(axes.dataLim.intervaly) == (-4, 20)
    [median] = axes.lines
    np.testing.assert_array_equal(median.get_ydata(), [np.nan] * 5 + [10] * 995)
