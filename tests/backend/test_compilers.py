"""The accelerators' own compilers, where `python -m experiments compilers` has installed them."""

import re

import pytest

from experiments.bench import grid
from experiments.compilers import command, reading, targets
from experiments.compilers.worker import Estimate

PROGRAM = """
%fused (p: f32[8]) -> f32[8] {
  ROOT %n = f32[8]{0} negate(%p), metadata={op_name="jit(f)/objective_scope/neg"}
}

%test (t: (s32[])) -> pred[] {
  %t = (s32[]) parameter(0)
}

%inner (i: (f32[4])) -> (f32[4]) {
  %i = f32[4]{0} parameter(0)
  %a = f32[4]{0} add(%i, %i), backend_config={"window_config":{"estimated_cycles":"10"}}
}

%body (b: (f32[8])) -> (f32[8]) {
  %b = f32[8]{0} parameter(0)
  %f = f32[8]{0} fusion(%b), calls=%fused, backend_config={"end_to_end_cycles":100.5}
  %c = pred[2,3]{1,0} custom-call(%f), custom_call_target="library"
  %w = (f32[4]) while(%b), condition=%test, body=%inner, x={"known_trip_count":{"n":"3"}}
  %v = (f32[4]) while(%b), condition=%test, body=%inner
}

ENTRY %main (m: f32[8]) -> f32[8] {
  %start = f32[8]{0} add(%m, %m), backend_config={"end_to_end_cycles":7}
  %loop = (f32[8]) while(%start), condition=%test, body=%body
}
"""


def test_a_generation_counts_its_inner_loops_and_nothing_outside():
    found = reading.generation_of(PROGRAM, open_trips=5)
    assert (found.cycles, found.launches, found.unseen, found.waits) == (180.5, 10, 1, 6)
    assert found.bytes == 64 + 38 + 8 * 32
    with pytest.raises(ValueError, match="no loop"):
        reading.generation_of(PROGRAM.replace("objective_scope", "other"))


def test_a_kernel_that_works_by_tiles_counts_by_its_own_estimate():
    own = '{"end_to_end_cycles":9e9},{"end_to_end_cycles":0.5,"name":"indexing-cost-model"}'
    tiled = PROGRAM.replace('{"end_to_end_cycles":100.5}', f'{{"kind":"__triton","cost":[{own}]}}')
    assert reading.generation_of(tiled, open_trips=5).cycles == 80.5


def test_libtpu_is_never_loaded_outside_its_own_process():
    with pytest.raises(RuntimeError, match="run_with"):
        targets.absent_device("tpu")


@pytest.fixture(params=targets.TARGETS)
def ask(request):
    if not targets.is_installed(request.param, targets.default_folder()):
        pytest.skip("`python -m experiments compilers` installs the compiler")
    return lambda *requests: command.answers(request.param, targets.default_folder(), requests)


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", ["auto", "cmaes"])
def test_an_algorithm_compiles(ask, name):
    kinds = ["constrained"] if name == "auto" else ["constrained", "front"]
    sizes = ask(*(f"memory {k} {name} {dtype}" for k in kinds for dtype in ("float32", "float64")))
    assert all(0 < size < 1e8 for size in sizes)


@pytest.mark.long
def test_1024_runs_of_srp_fit_in_little_memory(ask):
    assert ask("memory readme")[0] < 1.5e9


@pytest.mark.long
def test_the_papers_algorithms_wait_only_in_maximin(ask):
    requests = (" ".join(map(str, ["estimate jaxeda", *cell])) for cell in grid.PAPERS)
    found = dict(zip(grid.PAPERS, (Estimate(*own) for own in ask(*requests)), strict=True))
    assert {cell.algorithm for cell, own in found.items() if own.waits} == {"srp"}
    assert all(own.cycles < 2e6 for own in found.values())


@pytest.mark.long
def test_the_command_compares_an_algorithm_with_its_counterpart(ask, request, capsys):
    command.compilers("cem", request.node.callspec.params["ask"])
    text = capsys.readouterr().out
    speed, moved = map(float, re.findall(r"([0-9.]+) as a geometric mean", text))
    assert text.count("| cem, ") == 6 and speed > 1.3 and moved < 1


@pytest.mark.long
def test_a_turn_of_the_default_has_few_kernels_and_no_wait_of_its_own(ask):
    (stages,) = ask("stages waves")
    assert len(stages) == 2 and all(kernels <= 60 and not waits for kernels, waits in stages)
