import json
import math
import re
import shlex
import statistics
import urllib.request

import psutil
import pytest

from bandsplice.positioning.truth import read_truth
from testbed_support import COMMAND, Run, invoke


def test_the_demo_ranges_its_target_and_leaves_a_trace_that_replays(tmp_path):
    result = invoke("demo", "--json", "--sweeps", 3, "-o", tmp_path / "demo")
    assert result.exit_code == 0, result.output
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert statistics.median(abs(line["range_m"] - line["true_range_m"]) for line in lines) < 0.25
    assert any(line["reliable"] for line in lines) and lines[0]["paths"]
    assert not lines[0]["includes_hardware_delay"]

    [again] = re.findall(r"(?m)^bandsplice (estimate .*)", result.stderr)
    replay = [
        json.loads(line) for line in invoke(*shlex.split(again), "--json").stdout.splitlines()
    ]
    assert len(replay) == 3
    for line in lines:
        assert line["range_m"] == pytest.approx(replay[line["sweep"]]["range_m"], abs=1e-3)
    assert "not empty" in invoke("demo", "-o", tmp_path / "demo").stderr


def followed(results):
    start_m = results[0]["true_position_m"] if results else None
    return [
        result
        for result in results
        if result["method"] == "follow"
        and result["position"]
        and math.dist(result["true_position_m"], start_m) > 0.5
    ]


def test_the_page_follows_a_walking_tag_until_stopped(tmp_path):
    run = Run(tmp_path, [*COMMAND, "demo", "--view", "--json"], {})
    try:
        run.until(lambda: followed(run.results), "a followed position away from the start")
        [url] = re.findall(r"http://127\.0\.0\.1:\d+/", run.said)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert page.headers.get_content_type() == "text/html"
        children = psutil.Process(run.process.pid).children(recursive=True)
        run.process.terminate()
        run.finish()
    finally:
        run.process.kill()
    assert len(children) >= 7 and not psutil.wait_procs(children, 30)[1]
    last = followed(run.results)[0]
    place = (last["position"]["x_m"], last["position"]["y_m"])
    assert math.dist(place, last["true_position_m"][:2]) < 1 or not last["position"]["reliable"]
    assert read_truth(tmp_path / "out/demo/truth.csv").rows
