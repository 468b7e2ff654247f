import itertools
import math
import multiprocessing
import shutil
from pathlib import Path

import pytest

from bandsplice.batch import Outcome, Task, run_tasks
from bandsplice_capture.errors import InputError
from batch_support import after, die, square

VERSION_1 = Path(__file__).with_name("journal_v1.jsonl")


def squares(count, log=None):
    return (Task(str(n), square, (n, log)) for n in range(count))


def test_outcomes_keep_their_order_and_failures_stay_alone(tmp_path):
    tasks = [
        Task("slow", after, (tmp_path / "log", "first")),
        Task("dies once", die, (tmp_path / "died",)),
        Task("always dies", die),
        Task("raises", math.sqrt, (-1,)),
        Task("quick", square, (3, tmp_path / "log")),
    ]
    slow, once, always, raises, quick = run_tasks(tasks, jobs=2)
    assert (slow.value, once.value, quick.value) == ("first", "survived", {"square": 9})
    assert always.error == "its worker died 3 times (exit code -9)"
    assert raises.error.startswith("ValueError: ")


def test_an_endless_source_is_read_only_a_little_ahead_and_closing_stops_the_workers():
    before, counter = set(multiprocessing.active_children()), itertools.count()
    outcomes = run_tasks((Task(str(n), square, (n,)) for n in counter), jobs=2)
    assert [o.value["square"] for o in itertools.islice(outcomes, 50)] == [n * n for n in range(50)]
    assert next(counter) <= 50 + 17
    outcomes.close()
    assert set(multiprocessing.active_children()) <= before


def test_what_was_read_before_the_source_failed_is_delivered():
    def tasks():
        yield from squares(3)
        raise InputError("damaged")

    keys = []
    with pytest.raises(InputError, match="damaged"):
        for outcome in run_tasks(tasks(), jobs=2):
            keys.append(outcome.key)
    assert keys == ["0", "1", "2"]


def test_a_journal_cut_at_any_byte_resumes_with_the_same_values(tmp_path):
    journal, log = tmp_path / "journal", tmp_path / "log"
    values = [outcome.value for outcome in run_tasks(squares(3), journal=journal)]
    whole = journal.read_bytes()
    for size in range(len(whole) + 1):
        journal.write_bytes(whole[:size])
        log.write_text("")
        assert [o.value for o in run_tasks(squares(3, log), journal=journal)] == values
        assert len(log.read_text().split()) == 3 - max(whole[:size].count(b"\n") - 1, 0)
        assert journal.read_bytes() == whole


def test_failures_are_tried_again(tmp_path):
    journal = tmp_path / "journal"
    assert next(run_tasks([Task("t", math.sqrt, (-1,))], journal=journal)).error
    assert next(run_tasks([Task("t", math.sqrt, (4,))], journal=journal)) == Outcome("t", 2.0)


def test_a_version_1_journal_resumes_only_with_its_own_settings(tmp_path):
    journal = Path(shutil.copy(VERSION_1, tmp_path))
    with pytest.raises(InputError, match="begun with seed = 1, not 2"):
        next(run_tasks(squares(3), journal=journal, settings={"seed": 2}))
    outcomes = run_tasks(squares(3), journal=journal, settings={"seed": 1})
    assert [outcome.resumed for outcome in outcomes] == [False, False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "bandsplice journal", "version": 2}\n', "upgrade bandsplice"),
        ("my notes", "not a journal"),
        ("[1]\n", "not a journal"),
    ],
)
def test_another_file_is_never_taken_for_the_journal(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        next(run_tasks(squares(1), journal=tmp_path / "file"))
    assert (tmp_path / "file").read_text() == text


def test_two_runs_cannot_share_a_journal(tmp_path):
    first = run_tasks(squares(2), journal=tmp_path / "journal")
    next(first)
    with pytest.raises(InputError, match="another run"):
        next(run_tasks(squares(2), journal=tmp_path / "journal"))
    first.close()
