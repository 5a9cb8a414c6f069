"""Times vLLM's own Python for each decoding sequence, and its tokenizer for each prompt token.

    VLLM_PYTHON benchmarks/validation/host_time.py MODEL

It needs no GPU: it runs a real engine with one layer of random weights, and leaves out the time in
the model and the sampler. Run it with the interpreter that has vLLM, such as the one that
scripts/setup-cpu-vllm installs.
"""

import os
import sys
import time
from pathlib import Path
from statistics import median

os.environ |= {
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_USE_V2_MODEL_RUNNER": "0",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "OMP_NUM_THREADS": "1",
}

BATCHES = (1, 32, 64, 128, 256)
STEPS = 40


class Stopwatch:
    """The thread's CPU time, less that of the methods that it is told to leave out."""

    def __init__(self) -> None:
        self._left_out = 0.0

    def __call__(self) -> float:
        return time.thread_time() - self._left_out

    def leave_out(self, owner: object, name: str) -> None:
        method = getattr(owner, name)

        def timed(*args: object, **kwargs: object) -> object:
            began = time.thread_time()
            result = method(*args, **kwargs)
            self._left_out += time.thread_time() - began
            return result

        setattr(owner, name, timed)


def main(model: str) -> None:
    from vllm import LLM, SamplingParams
    from vllm.v1.serial_utils import MsgpackEncoder

    llm = LLM(
        model,
        load_format="dummy",
        hf_overrides={"num_hidden_layers": 1},
        dtype="float32",
        enforce_eager=True,
        async_scheduling=False,
        max_model_len=512,
        max_num_seqs=max(BATCHES),
    )
    core = llm.llm_engine.engine_core.engine_core
    runner = core.model_executor.driver_worker.model_runner
    clock, encoder = Stopwatch(), MsgpackEncoder()
    clock.leave_out(runner, "_model_forward")
    clock.leave_out(runner.model, "compute_logits")
    clock.leave_out(runner, "_sample")

    step_seconds = []
    for batch in BATCHES:
        for number in range(batch):
            sampling = SamplingParams(max_tokens=STEPS, ignore_eos=True, temperature=0)
            prompt = {"prompt_token_ids": [number + 10] * 16}
            llm.llm_engine.add_request(f"{batch}-{number}", prompt, sampling)
        seconds = []
        while core.scheduler.has_requests():
            began = clock()
            for outputs in core.step()[0].values():
                encoder.encode(outputs)
            seconds.append(clock() - began)
        step_seconds.append(median(seconds))
        each_s = (step_seconds[-1] - step_seconds[0]) / max(batch - 1, 1)
        print(f"{batch} sequences: {1e3 * step_seconds[-1]:.2f} ms, {1e6 * each_s:.0f} µs for each")

    text, tokenizer = (Path(__file__).parents[2] / "README.md").read_text(), llm.get_tokenizer()
    began = time.process_time()
    tokens = sum(len(tokenizer.encode(text)) for _ in range(20))
    print(f"{1e6 * (time.process_time() - began) / tokens:.1f} µs to tokenize a token")


if __name__ == "__main__":
    main(sys.argv[1])
