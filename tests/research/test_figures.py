import numpy as np
import pandas as pd
import pytest

from tailedge import research
from tailedge.research import plot_ball, plot_lambda, plot_network, plot_pvalues
from tailedge.research.figures.style import labels, text_width

PAIRS = pd.DataFrame(
    [
        ("rb", "up", "hc", 0.6, 0.001, True, 0.3, 0.0),
        ("hc", "down", "hc", 0.2, 0.05, True, 0.5, 0.4),
        ("m", "down", "rb", -0.02, 1.0, False, 0.1, 0.11),
    ],
    columns=["leader", "side", "target", "lambda", "p_value", "significant", "sigma_up", "sigma_down"],
)


def named(figure):
    return {trace.name: trace for trace in figure.data}


def large_market(assets=120):
    rng = np.random.default_rng(0)
    names = [f"S{number:03}" for number in range(assets)]
    pairs = pd.MultiIndex.from_product([names, ["up", "down"], names], names=list(PAIRS)[:3]).to_frame(False)
    up, down, p_value = rng.random((3, len(pairs))) * [[0.1], [0.1], [1]]
    columns = {"lambda": 2 * (up - down), "sigma_up": up, "sigma_down": down, "p_value": p_value}
    return pairs.assign(**columns, significant=p_value < 0.01)


def test_ball_colours_the_sides_rings_the_significant_and_marks_the_projected():
    traces = named(plot_ball(PAIRS))

    gains = traces["Leader's gains"]
    assert (gains.x[0], gains.y[0], gains.z[0]) == pytest.approx((0.6, 0, 0.8))
    assert gains.marker.color != traces["Leader's losses"].marker.color
    assert traces["Leader's losses, moved to the rim"].z.tolist() == [0]
    assert traces["Significant"].z.tolist() == pytest.approx([0.8, 0])


def test_a_crowded_ball_keeps_every_significant_pair_within_its_limit():
    pairs = large_market()

    traces = named(plot_ball(pairs, limit=2000))

    assert len(traces["Leader's gains"].x) + len(traces["Leader's losses"].x) == 2000
    assert len(traces["Significant"].x) == pairs["significant"].sum()


def test_heat_map_has_leaders_in_rows_and_targets_in_columns():
    figure = plot_lambda(PAIRS, sectors={})

    gains, gain_dots, losses, _ = figure.data
    leaders, targets = figure.layout.yaxis.ticktext, figure.layout.xaxis.ticktext
    assert gains.z[leaders.index("rb"), targets.index("hc")] == pytest.approx(0.6)
    assert losses.z[leaders.index("m"), targets.index("rb")] == pytest.approx(-0.02)
    assert (leaders[gain_dots.y[0]], targets[gain_dots.x[0]]) == ("rb", "hc")


def test_a_crowded_heat_map_shows_the_assets_of_the_strongest_pairs():
    pairs = large_market()

    shown = plot_lambda(pairs, limit=10).layout.xaxis.ticktext

    assert len(shown) == 10
    assert set(pairs.loc[pairs["p_value"].idxmin(), ["leader", "target"]]) <= set(shown)


def test_network_arrow_ends_at_the_target_and_only_significant_pairs_have_one():
    figure = plot_network(PAIRS, sectors={"rb": "steel", "hc": "steel"})

    traces = named(figure)
    assert list(traces) == ["Gains, co-directional", "Losses, contrarian", "steel", "No known sector"]
    arrow, nodes = traces["Gains, co-directional"], traces["steel"]
    head, target = np.argmax(arrow.marker.size), [text[:2] for text in nodes.text].index("hc")
    assert np.hypot(arrow.x[head] - nodes.x[target], arrow.y[head] - nodes.y[target]) < 0.06


def test_network_knows_the_sectors_of_chinese_futures():
    nodes = [trace for trace in plot_network(PAIRS).data if trace.mode == "markers"]

    assert sorted(len(trace.x) for trace in nodes) == [1, 2]
    assert all(trace.showlegend for trace in nodes)


def test_histogram_counts_a_p_value_on_an_edge_in_the_bin_below():
    bars, chance = plot_pvalues(PAIRS).data

    assert bars.y.tolist() == [2, *[0] * 18, 1]
    assert chance.y == (0.15, 0.15)


def test_figures_take_a_scan_whose_leaders_have_only_gains():
    frame = pd.DataFrame(np.random.default_rng(0).standard_t(4, (1000, 2)), columns=["a", "b"])
    scan = research.scan(frame, frame, permutations=10)

    assert len(named(plot_ball(scan))["Leader's gains"].x) == 4
    assert np.allclose(plot_lambda(scan).data[0].z, scan.statistic)


@pytest.mark.parametrize("plot", [plot_ball, plot_lambda, plot_network, plot_pvalues])
def test_an_empty_table_draws_and_a_wrong_one_is_refused(plot):
    assert "layout" in plot(PAIRS.iloc[:0]).to_json()
    with pytest.raises(ValueError, match="pairs has no column"):
        plot(PAIRS[["leader"]])
    with pytest.raises(ValueError, match="pairs is a ndarray"):
        plot(PAIRS.to_numpy())


def test_tail_index_figure_draws_each_interval_about_its_estimate():
    found = research.tail_indices(np.random.default_rng(0).standard_t(4, (3000, 2)), replicates=50)

    losses = named(found.plot())["Losses"]

    assert losses.y + losses.error_y.array == pytest.approx(found.upper[:, 1, 0])
    assert losses.y - losses.error_y.arrayminus == pytest.approx(found.lower[:, 1, 0])


@pytest.mark.parametrize(
    "spelling",
    ["BINANCE_FUTURES_PERP_COIN{:02}_USDT_SWAP", "上海期货交易所螺纹钢主力连续合约24{:02}", "s{:02}"],
)
def test_similar_names_get_short_labels_that_keep_what_differs(spelling):
    found = labels(map(spelling.format, range(30)))

    assert [f"{number:02}" in label for number, label in enumerate(found)] == [True] * 30
    assert len(set(found)) == 30
    assert max(map(text_width, found)) <= 16
