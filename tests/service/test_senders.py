"""The manual's programs that send a request and read its decision, on real Kafka and a real API server."""

import subprocess
import sys

from tests.project.manual import examples
from tests.rig.objects import node
from tests.rig.tools import tool_dir
from tests.service.live import QUICK, Live

PAGE = "docs/howto/send.md"
PARTITIONS = 7  # librdkafka's own partitioner would put the example's key on another of these


def test_each_sender_reaches_one_partition_and_the_job_runs_once(cluster, kafka, kubelet, tmp_path):
    (manifest,), (java,) = examples(PAGE, "yaml"), examples(PAGE, "java")
    python, librdkafka, reader = examples(PAGE, "python")
    (tmp_path / "job.yaml").write_text(manifest)
    cluster.client.create(node("only", cpu="8"))

    with Live(cluster, kafka, tmp_path, topic_partitions=PARTITIONS) as live:

        def run(program, name, *command):
            program = program.replace("localhost:9092", kafka.address)
            (tmp_path / name).write_text(program.replace('"coupled-scheduler.', f'"{live.kafka.group}.'))
            return subprocess.check_output([*command, name], cwd=tmp_path, text=True, timeout=120)

        live.start(**QUICK)
        run(python, "send.py", sys.executable)
        assert run(reader, "read.py", sys.executable).startswith("placed ")
        run(java, "Send.java", "java", "-XX:TieredStopAtLevel=1", "-cp", tool_dir("kafka") / "*")
        run(librdkafka, "send.py", sys.executable)

        answers = live.await_decisions(3, "placed", "duplicate")
        assert [each["outcome"] for each in answers] == ["placed", "duplicate", "duplicate"]
        assert len({each["source"]["partition"] for each in answers}) == 1
        assert [each["spec"]["nodeName"] for each in live.client.list("Pod")] == ["only", "only"]
