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
    def read(content, encoding="utf-8"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "log.csv").write_text(text, encoding=encoding)
        return read_log(tmp_path / "log.csv", 2, 1)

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
        lambda frame: frame[frame.columns[::-1]].assign(note="x"),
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
