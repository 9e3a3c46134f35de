from contextlib import nullcontext
from functools import partial

import pytest

from cubes.compute.runner import Part, Runner, TileResult
from cubes.compute.tiles import Tiling
from cubes.files.storage import locate
from cubes.store.record import Record
from tests.support.items import utm_grid


@pytest.mark.slow
def test_tasks_in_flight_do_not_grow_with_the_tile_count(tmp_path):
    from distributed import Client, LocalCluster, SchedulerPlugin

    counts = []

    class Counting(SchedulerPlugin):
        def transition(self, *arguments, **options):
            counts.append(len(cluster.scheduler.tasks))

    def most_tasks(side):
        tiling, record = Tiling(utm_grid(4 * side), 4), Record(locate(tmp_path / str(side)))
        keys = tiling.keys(tiling.meeting(None))
        counts.clear()
        with Runner(record, ["map"], lambda: nullcontext(client), Part(), 60) as runner:
            done = runner.map_tiles("map", tiling, keys, lambda t: partial(TileResult, {}, t.key))
        assert list(done.values()) == keys
        return max(counts)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        cluster.scheduler.add_plugin(Counting())
        few, many = most_tasks(6), most_tasks(24)
    # The scheduler forgets finished tasks a moment after it is given their successors.
    assert 2 <= few <= 24
    assert many <= 24
