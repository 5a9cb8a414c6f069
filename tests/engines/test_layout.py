import pytest

from ewsjf_ray.config import EngineSettings, Settings
from ewsjf_ray.engines.layout import Node, groups_of, relaunched, settle
from ewsjf_ray.vllm_api.flags import command_line, normalize


def settled(node_gpus, **settings):
    return settle(EngineSettings(**{"profile": "reference-13b-a100"} | settings), node_gpus)


@pytest.mark.parametrize(
    ("node_gpus", "settings", "layout"),
    [
        ([0], {}, ("simulated", 1, 0)),
        ([0, 4], {}, ("vllm", 4, 1)),
        ([4], {"backend": "simulated"}, ("simulated", 1, 0)),
        ([4], {"vllm_args": {"tensor-parallel-size": 2}}, ("vllm", 2, 2)),
        ([8], {"vllm_args": {"-tp": "2", "pipeline_parallel_size": 2}}, ("vllm", 2, 4)),
        ([3, 3], {"vllm_args": {"tp": 2}}, ("vllm", 2, 2)),
        ([2], {"gpus": 0.4}, ("vllm", 4, 0.4)),
        ([0], {"backend": "vllm", "gpus": 0}, ("vllm", 1, 0)),
        ([0], {"backend": "vllm", "replicas": 4}, ("vllm", 4, 1)),
    ],
)
def test_auto_follows_the_gpus(node_gpus, settings, layout):
    engine = settled(node_gpus, **settings)
    assert (engine.backend, engine.replicas, engine.gpus) == layout
    assert EngineSettings(**engine.model_dump(warnings="error")) == engine


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"vllm_args": {"tensor-parallel-size": 8}}, "engine.replicas"),
        ({"vllm_args": {"tensor-parallel-size": "two"}}, "engine.vllm_args.tensor-parallel-size"),
        ({"vllm_args": {"max_num_seqs": 0}}, "engine.vllm_args.max-num-seqs"),
        ({"vllm_args": {"enable-prefix-caching": "maybe"}}, "engine.vllm_args.enable_prefix"),
        ({"vllm_args": {"port": 9000}}, "engine.vllm_args.port"),
        ({"vllm_args": {"--api_key": "k"}}, "engine.vllm_args.--api_key"),
        ({"vllm_args": {"config": "absent.yaml"}}, "engine.vllm_args.config"),
        ({"vllm_args": {"distributed_executor_backend": "ray"}}, "engine.vllm_args.distributed"),
        ({"gpus": 1.5}, "engine.gpus"),
        ({"profile": "absent"}, "engine.profile"),
        ({"replicas": 2, "autoscaling": {"max_replicas": 3}}, "engine.replicas"),
    ],
)
def test_a_wrong_setting_is_named(settings, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        settled([4], **settings)


def test_each_group_takes_its_own_type_of_gpu_and_lays_its_flags_over_the_models():
    groups = {
        "fast": {"accelerator_type": "H100"},
        "small": {"accelerator_type": "L40S", "vllm_args": {"tp": 2, "max_model_len": 512}},
        "spare": {"accelerator_type": "A100", "autoscaling": {"min_replicas": 0}},
    }
    nodes = [Node(2, "H100"), Node(8, "L40S"), Node(3, "A100"), Node(4, "")]
    engine = settled(nodes, groups=groups, vllm_args={"max-model-len": 4096})
    fast, small, spare = groups_of(engine).values()
    assert (fast.replicas, fast.gpus, fast.vllm_args["max-model-len"]) == (2, 1, 4096)
    assert (small.replicas, small.gpus, small.vllm_args["max-model-len"]) == (4, 2, 512)
    assert spare.autoscaling.max_replicas == 3
    with pytest.raises(ValueError, match=r"no node has the type H200\. Ray lists A100, H100, L40S"):
        settled(nodes, accelerator_type="H200")


@pytest.mark.parametrize("flags", [{"tp": 2}, {"served_model_name": "other"}, {"port": 1}])
def test_flags_that_running_replicas_cannot_take_up_are_refused(flags):
    deployed = settled([4])
    wanted = deployed.model_copy(update={"vllm_args": deployed.vllm_args | flags})
    with pytest.raises(ValueError, match=r"^engine\.vllm_args"):
        relaunched(deployed, wanted)


def test_urls_alone_start_no_engine_and_may_go_with_replicas():
    urls = ["http://127.0.0.1:1", "dns+http://vllm.test:8000"]
    assert settled([4], urls=urls).backend == "external"
    assert settled([4], urls=urls, autoscaling={"min_replicas": 0}).backend == "vllm"


def test_an_engine_on_part_of_a_gpu_takes_that_part_of_its_memory():
    assert settled([1], gpus=0.5).vllm_args["gpu-memory-utilization"] == 0.45
    given = {"gpu_memory_utilization": 0.3}
    assert settled([1], gpus=0.5, vllm_args=given).vllm_args["gpu-memory-utilization"] == 0.3


def test_each_replica_may_fail_three_starts():
    from ewsjf_ray.app import _engines

    settings = Settings(engine=settled([4]))
    deployment = _engines("", "", settings.engine, settings)._bound_deployment
    assert deployment._deployment_config.max_constructor_retry_count == 12


def test_our_defaults_yield_to_the_users_flags():
    assert settled([4]).vllm_args["long-prefill-token-threshold"]
    given = {"max_num_batched_tokens": "8K", "long_prefill_token_threshold": None}
    line = command_line(settled([4], vllm_args=given).vllm_args)
    assert line == ["--max-num-batched-tokens", "8K", "--enable-prompt-tokens-details"]
    assert settled([4], backend="external", urls=["http://127.0.0.1:1"]).vllm_args == {}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_vllm_config_file_counts_towards_the_gpus(tmp_path, encoding):
    path = tmp_path / "vllm.yaml"
    path.write_text("tensor_parallel_size: 4\r\nseed: 1\r\n", encoding)
    engine = settled([4], vllm_args={"config": str(path), "seed": 2})
    assert (engine.gpus, engine.vllm_args["seed"]) == (4, 2)


@pytest.mark.parametrize(
    ("vllm_args", "words"),
    [
        ({"enforce_eager": True}, ["--enforce-eager"]),
        ({"enable-prefix-caching": False}, ["--no-enable-prefix-caching"]),
        ({"no-enable-prefix-caching": True}, ["--no-enable-prefix-caching"]),
        ({"disable-log-stats": False, "seed": None}, []),
        ({"served-model-name": ["a", "b c"]}, ["--served-model-name", "a", "b c"]),
        ({"hf-overrides": {"a_b": True}}, ["--hf-overrides", '{"a_b": true}']),
        ({"hf_overrides.a_b": False}, ["--hf-overrides.a_b", "false"]),
        ({"allowed-origins": ["*"]}, ["--allowed-origins", '["*"]']),
        ({"allowed-media-domains": ["a", "b"]}, ["--allowed-media-domains", "a", "b"]),
        ({"middleware": ["a.B", "c.D"]}, ["--middleware=a.B", "--middleware=c.D"]),
    ],
)
def test_flags_are_written_as_vllm_reads_them(vllm_args, words):
    assert command_line(normalize(vllm_args)) == words
