"""Logs survive being saved in any way, and their faults are named with the row."""

import numpy as np
import pandas as pd
import pytest

from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.rollout.log_file import Log, read_log, write_log

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def log():
    random = np.random.default_rng(0)
    lengths = random.integers(5, 12, size=60)
    starts = np.append(0, lengths.cumsum())
    t = np.concatenate([np.sort(random.random(length)) for length in lengths])
    a = random.normal(size=(len(t), 1))
    a[starts[1:] - 1] = np.nan
    return Log(starts, t, 1000 * random.normal(size=(len(t), 2)), a, random.normal(size=len(t)))


@pytest.fixture
def frame(log):
    episode = np.repeat(np.arange(60), np.diff(log.starts))
    columns = {"t": log.t, "x0": log.x[:, 0], "x1": log.x[:, 1], "a0": log.a[:, 0]}
    return pd.DataFrame({"episode": episode, **columns, "reward": log.reward})


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "log.csv").write_text(text, encoding=encoding)
        return read_log(tmp_path / "log.csv", 2, 1, **options)

    return read


def assert_same(found, log):
    for name, expected in vars(log).items():
        np.testing.assert_array_equal(getattr(found, name), expected, strict=True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_written_log_reads_back_exactly_and_is_never_overwritten(tmp_path, log, suffix):
    path = tmp_path / f"log.{suffix}"
    write_log(path, log)
    with pytest.raises(CtrsqError, match="already exists"):
        write_log(path, Log(log.starts, 2 * log.t, log.x, log.a))
    assert_same(read_log(path, 2, 1), log)
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_nothing(tmp_path, log, monkeypatch):
    def full_disk(*arguments):
        raise OSError("no space left")

    monkeypatch.setattr("pyarrow.csv.write_csv", full_disk)
    with pytest.raises(CtrsqError, match="no space left"):
        write_log(tmp_path / "log.csv", log)
    with pytest.raises(CtrsqError, match=r"\.csv or \.parquet"):
        write_log(tmp_path / "log.json", log)
    assert not list(tmp_path.iterdir())


def test_data_frames(frame, log):
    assert_same(read_log(frame, 2, 1), log)
    assert_same(read_log(frame.set_index(["episode", "t"]), 2, 1), log)
    assert_same(read_log(frame.set_index("episode", drop=False), 2, 1), log)
    assert read_log(frame.drop(columns="reward"), 2, 1).reward is None


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: frame.sample(frac=1, random_state=0).sort_values("episode"),
        lambda frame: frame[::-1],
        lambda frame: frame.sort_values("t"),
        lambda frame: frame[frame.columns[::-1]],
    ],
)
@pytest.mark.parametrize("ids", ["{}", "run {}"])
def test_order_does_not_matter(read, frame, log, rearrange, ids):
    assert_same(read(rearrange(frame.assign(episode=frame["episode"].map(ids.format)))), log)


@pytest.mark.parametrize(
    ("separator", "decimal", "encoding"),
    [(";", ",", "cp1252"), ("\t", ".", "utf-16"), ("|", ".", "utf-8-sig"), (",", ",", "utf-8")],
)
@pytest.mark.parametrize("footer", ["", "\nEnd of the log\n"])
def test_spelling_does_not_matter(read, frame, log, separator, decimal, encoding, footer):
    text = frame.to_csv(index=False, sep=separator, decimal=decimal)
    assert_same(read(f"Übersicht\n\n{text}{footer}", encoding), log)


@pytest.mark.parametrize("position", [1, 401])
@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("x1", np.nan, "x1 is missing or NaN"),
        ("x0", np.inf, "x0 is infinite"),
        ("a0", np.nan, "a0 is missing or NaN"),
        ("reward", np.nan, "reward is missing"),
        ("t", np.nan, "t is missing"),
        ("t", -1.0, "time runs backward"),
        ("t", "previous", "is repeated from row"),
        ("x0", "much", "'much' in column 'x0' is not a number"),
        ("episode", "", "episode is missing"),
    ],
)
def test_faults_are_named_with_their_row(read, frame, log, position, column, cell, message):
    position = log.starts[log.starts < position][-1] + 1
    frame = frame.astype(object)
    frame.loc[position, column] = frame.loc[position - 1, column] if cell == "previous" else cell
    lines = frame.to_csv(index=False).splitlines()
    lines.insert(position + 1, "")
    with pytest.raises(CtrsqError, match=rf"row {position + 3}\b.*{message}"):
        read("\n".join(lines))


def test_a_step_back_in_a_tiny_log(read):
    with pytest.raises(CtrsqError, match=r"row 4.*backward"):
        read("episode,t,x0,x1,a0\n1,0,1,1,1\n1,0.5,1,1,1\n1,0.3,1,1,")


def test_the_header_must_fit_the_problem(read, frame):
    with pytest.raises(CtrsqError, match="row 1: the header lacks the column x1"):
        read(frame.drop(columns="x1"))
    with pytest.raises(CtrsqError, match="extra column a1"):
        read(frame.assign(a1=0.0))
    with pytest.raises(CtrsqError, match="no rows"):
        read(frame[:0])


def test_last_actions_and_single_rows_are_left_out(read, frame, log):
    frame = frame.fillna(0.0)
    frame.loc[len(frame)] = [99, 0, 1, 1, 0, 0]
    with pytest.warns(CtrsqWarning, match="single row"):
        assert_same(read(frame), log)


def test_unused_columns_are_named(read, frame, log):
    with pytest.warns(CtrsqWarning, match="not used: 'note', 'rewards', 'T'"):
        assert_same(read(frame.assign(note="x", rewards=0.0, T=1.0)), log)
    assert_same(read(frame.to_csv()), log)  # pandas' own row numbers are no column


@pytest.mark.parametrize(
    "labels",
    [
        {"reward": "rewards"},
        {"episode": "Episode ID", "t": "time"},
        {"x0": "state_0", "x1": "x[1]", "a0": "action"},
    ],
)
def test_near_misses_are_taken_aloud(read, frame, log, labels):
    key, label = next(iter(labels.items()))
    with pytest.warns(CtrsqWarning, match=f"took '{label}' for {key}"):
        assert_same(read(frame.rename(columns=labels)), log)


@pytest.mark.parametrize("label", ["rewrd", "reawrd", "reward0"])
def test_a_misspelt_reward_is_refused_until_it_is_settled(read, frame, log, label):
    frame = frame.rename(columns={"reward": label})
    with pytest.raises(CtrsqError, match=f"{label}, which may be the reward"):
        read(frame)
    assert_same(read(frame, columns={"reward": label}), log)
    with pytest.warns(CtrsqWarning, match="not used"):
        assert read(frame, columns={"reward": None}).reward is None


def test_columns_by_name_and_by_key(read, frame, log):
    text = "Title\n" + frame.set_axis(["trip", "t", "Level", "heat", "u", "gain"], axis=1).to_csv()
    names = {"state_names": ["level", "heat"], "action_names": ["valve"]}
    columns = {"episode": "trip", "valve": "u", "reward": "gain"}
    assert_same(read(text, columns=columns, **names), log)
    swapped = read(frame, columns={"x0": "x1", "x1": "x0"})
    np.testing.assert_array_equal(swapped.x, log.x[:, ::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"x2": "x0"}}, "the key 'x2'"),
        ({"columns": {"x0": "x1"}}, "x1 for two keys"),
        ({"columns": {"reward": "gain"}}, r"lacks the column reward \(gain\)"),
        ({"columns": {"t": None}}, "only reward is optional"),
        ({"columns": ["t"]}, "maps keys to labels"),
        ({"state_names": ["level"]}, "must list 2"),
        ({"time_unit": "moon"}, "time_unit must be one of"),
        ({"time_unit": "episode"}, "horizon must be"),
        ({"time_unit": "day"}, "row 2.*not a date. Leave time_unit unset"),
    ],
)
def test_bad_options_are_named(read, frame, options, message):
    with pytest.raises(CtrsqError, match=message):
        read(frame, **options)


def dated(*episodes):
    rows = [(i, t, 1.0, 2.0, 3.0) for i, times in enumerate(episodes) for t in times]
    frame = pd.DataFrame(rows, columns=["episode", "t", "x0", "x1", "a0"])
    return frame.assign(a0=frame["a0"].where(frame.duplicated("episode", keep="last")))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t,
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        lambda t: t.dt.strftime("%d.%m.%Y %H:%M"),
        lambda t: t.dt.strftime("%b %d, %Y %I:%M %p"),
        lambda t: (t - pd.Timestamp("1970-01-01")) // pd.Timedelta("1ms"),
        lambda t: (t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"),
    ],
)
def test_dates_count_from_the_start_of_their_episode(read, spell):
    days = [0, 0.25, 3]  # the first episode spans a change of clocks in New York
    starts = pd.to_datetime(["2023-03-10", "2023-06-20"])
    frame = dated(*(start + pd.to_timedelta(days, "D") for start in starts))
    frame["t"] = spell(frame["t"])
    assert read(frame, time_unit="day").t.tolist() == days * 2
    assert read_log(frame[::-1], 2, 1, time_unit="hour").t.tolist() == [0, 6, 72] * 2
    with pytest.warns(CtrsqWarning, match="lasts 3 days"):
        assert read(frame, horizon=12).t == pytest.approx([0, 1, 12] * 2)


def test_dates_without_a_unit_span_the_horizon(read):
    january, february = ["2023-01-01", "2023-02-01"], ["2023-02-01", "2023-02-15", "2023-03-01"]
    with pytest.warns(CtrsqWarning, match="31 days.*horizon, 2. 1 shorter"):
        log = read(dated(january, february), horizon=2)
    assert log.t == pytest.approx([0, 2, 0, 28 / 31, 56 / 31])
    uneven = dated(january, february, february)
    for options in ({}, {"horizon": 2}):
        with pytest.raises(CtrsqError, match="Set time_unit"):
            read(uneven, **options)
    assert read(uneven, horizon=2, time_unit="episode").t.tolist() == [0, 2, 0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("", "row 3.*t is missing"),
        ("soon", "row 3: the time 'soon' is not a date"),
        ("2023-02-30", "row 3.*not a date"),
        ("2023-02-02T10:00Z", "row 2: the time has no zone"),
        ("2023-01-01", "row 3.*backward"),
    ],
)
def test_faulty_dates_are_named_with_their_row(read, second, message):
    frame = dated(["2023-02-01", second, "2023-03-01", "2023-03-02", "2023-03-03"])
    with pytest.raises(CtrsqError, match=message):
        read(frame, time_unit="day")


def test_the_order_of_day_and_month(read):
    frame = dated(["01/02/2023", "01/03/2023"])
    with pytest.raises(CtrsqError, match="date_order to dmy or mdy"):
        read(frame, time_unit="day")
    assert read(frame, time_unit="day", date_order="dmy").t.tolist() == [0, 28]


def test_padding_does_not_split_an_episode(frame, log):
    ids = frame["episode"].map("run {}".format)
    ids[1] = "run\xa00\xa0"
    assert_same(read_log(frame.assign(episode=ids), 2, 1), log)


@pytest.mark.parametrize("before", [1, 400])
def test_a_letter_in_another_encoding_does_not_split_an_episode(tmp_path, frame, log, before):
    text = frame.assign(episode=frame["episode"].map("été {}".format)).to_csv(index=False)
    lines = text.encode().splitlines()
    lines[before] = lines[before].replace("é".encode(), b"\xe9", 1)
    (tmp_path / "log.csv").write_bytes(b"\n".join(lines))
    assert_same(read_log(tmp_path / "log.csv", 2, 1), log)


def tank(feedback=0.0, memory=0.0, episodes=150):
    """Ten steps an episode, with an action in the last row too."""
    random, x, a, rows = np.random.default_rng(0), np.ones(episodes), 0, []
    for step in range(11):
        a = memory * a - feedback * x + random.normal(size=episodes)
        row = {"episode": range(episodes), "t": step / 10, "x0": x, "a0": a, "reward": -a * a / 2}
        rows.append(pd.DataFrame(row))
        x = x + 0.1 * a + 0.1 * random.normal(size=episodes)
    return pd.concat(rows).sort_values(["episode", "t"], ignore_index=True)


def read_tank(frame, **options):
    log = read_log(frame, 1, 1, horizon=1, **options)
    log.reward[log.starts[1:] - 1] = np.nan
    return log


@pytest.mark.parametrize("policy", [{}, {"feedback": 8}, {"memory": 0.9}])
@pytest.mark.parametrize("late", [["a0", "reward"], ["a0"], ["reward"]])
@pytest.mark.parametrize("placeholder", [0, np.nan])
def test_what_is_a_row_late_is_moved_up_and_feedback_is_not(policy, late, placeholder):
    frame = tank(**policy)
    clean = read_tank(frame)
    frame[late] = frame.groupby("episode")[late].shift(fill_value=placeholder)
    with pytest.warns(CtrsqWarning, match="moved up a row"):
        assert_same(read_tank(frame), clean)


def test_late_actions_with_no_placeholder_are_refused():
    with pytest.raises(CtrsqError, match="next row's action explains each move"):
        read_tank(tank().assign(a0=lambda frame: frame["a0"].shift(fill_value=0)))


@pytest.mark.parametrize("clock", ["even", "next time", "length", "dates"])
def test_a_log_of_transitions_is_read_as_its_episodes(clock):
    frame = tank()
    frame["t"] **= 1 + (clock in ("next time", "length"))
    clean, after = read_tank(frame), frame.groupby("episode").shift(-1)
    extra = {
        "next time": {"bis": after["t"]},
        "length": {"dauer": after["t"] - frame["t"]},
        "dates": {
            "t": pd.Timestamp("2024-01-01") + pd.to_timedelta((10 * frame["t"]).round(), "D")
        },
    }
    rows = frame.assign(danach=after["x0"], **extra.get(clock, {})).dropna()
    found = read_tank(rows.sample(frac=1), time_unit="episode" if clock == "dates" else None)
    for name, expected in vars(clean).items():
        np.testing.assert_allclose(getattr(found, name), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("key", "value", "rows"),
    [
        ("x0", -999, [27]),
        ("x0", 935, [27]),
        ("a0", 9999, [27]),
        ("reward", -99.99, range(27, 900, 5)),
    ],
)
def test_a_stray_number_is_refused_with_its_row(key, value, rows):
    frame = tank()
    frame.loc[rows, key] = value
    with pytest.raises(CtrsqError, match=rf"row 28 \(episode 2\): {key} is {value}, but"):
        read_tank(frame)


def test_next_states_are_found_despite_rounding_and_a_slip():
    frame = tank()
    rows = frame.assign(after=frame.groupby("episode")["x0"].shift(-1).round(4)).dropna()
    rows.loc[55, "after"] = 7
    np.testing.assert_allclose(read_tank(rows).x, read_tank(frame).x, atol=1e-4)
